"""`python -m jregen` is the `jregen` command."""

import sys

from jregen.cli import main

if __name__ == "__main__":
    sys.exit(main())
