"""`python -m robot run`."""

import sys

from robot.runtime.command import main

if __name__ == "__main__":
    sys.exit(main())
