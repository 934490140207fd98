import sys

from stratci.cli import main

if __name__ == "__main__":  # a spawned worker imports this module too
    sys.exit(main())
