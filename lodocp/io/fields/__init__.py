"""Reading cell data from the files in which users keep it.

`reader` recognises the format and calls its module. `common` has the messages and the limits that
all share, and `geometry` places a grid. It imports nothing of the solvers.
"""

from lodocp.io.fields.reader import read_field

__all__ = ["read_field"]
