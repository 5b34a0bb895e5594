"""mpirun -n 20 python -m decsp_mpi.crdpsg [options]"""

import sys

from decsp_mpi.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", "crdpsg", *sys.argv[1:]]))
