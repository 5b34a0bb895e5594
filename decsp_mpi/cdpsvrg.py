"""mpirun -n 20 python -m decsp_mpi.cdpsvrg [options]"""

import sys

from decsp_mpi.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", "cdpsvrg", *sys.argv[1:]]))
