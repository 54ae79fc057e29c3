"""`python -m lodocp` is the `lodocp` command."""

import sys

from lodocp.cli import main

sys.exit(main())
