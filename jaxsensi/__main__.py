"""`python -m jaxsensi` runs the command."""

import sys

from jaxsensi.cli import main

if __name__ == "__main__":
    sys.exit(main())
