#!/bin/bash
# sbatch --ntasks=RANKS [SLURM OPTIONS] launch/slurm-mpirun.sbatch METHOD [OPTIONS]
#
# For a site whose srun cannot start your MPI. Otherwise it acts as slurm-srun.sbatch does.
# Submit it with your MPI module loaded and your venv active, or add those two lines below.
#
#SBATCH --job-name=decsp
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

python=$(command -v python) # Ranks that ssh starts on other hosts have another PATH.

# The warning comes to this script, and a shell acts on a signal only while it is in `wait`.
# It is mpiexec because Intel's mpirun does not pass the signal on. With no count, it fills the allocation.
mpiexec ${SLURM_NTASKS:+-n "$SLURM_NTASKS"} \
    "$python" -m decsp_mpi run --out "decsp-$SLURM_JOB_ID.h5" --resume "$@" &
launcher=$!
trap 'kill -USR1 "$launcher"' USR1
while kill -0 "$launcher" 2>/dev/null; do wait "$launcher"; done
wait "$launcher"
status=$?

if ((status == 75)); then
    scontrol requeue "$SLURM_JOB_ID" || echo "Submit it again with the same --out to continue it." >&2
fi
exit "$status"
