"""`python -m lagfem` is the `lagfem` command."""

import sys

from lagfem.cli import main

if __name__ == "__main__":
    sys.exit(main())
