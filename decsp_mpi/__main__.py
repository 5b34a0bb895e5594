"""python -m decsp_mpi COMMAND"""

import sys

from decsp_mpi.cli import main

if __name__ == "__main__":
    sys.exit(main())
