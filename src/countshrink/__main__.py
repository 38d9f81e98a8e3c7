"""``python -m countshrink``."""

import sys

from countshrink.cli import main

if __name__ == "__main__":
    sys.exit(main())
