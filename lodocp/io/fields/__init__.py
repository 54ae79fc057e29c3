"""Reading cell data from the files in which users keep it."""

from lodocp.io.fields.reader import read_field

__all__ = ["read_field"]
