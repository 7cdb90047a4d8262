import sys

from cv4q.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
