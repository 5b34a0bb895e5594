#!/bin/bash
# sbatch --ntasks=RANKS [SLURM OPTIONS] launch/slurm-srun.sbatch METHOD [OPTIONS]
#
# Two minutes before the time limit the run saves and stops. The job then requeues itself, and goes on.
# Submit it with your MPI module loaded and your venv active, or add those two lines below.
#
#SBATCH --job-name=decsp
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Unless you choose one, it takes the entry of `srun --mpi=list` that suits your MPI.
plugin=${SLURM_MPI_TYPE:-$(python -m decsp_mpi.network.slurm)} || exit 2

# --wait ends the job 30 s after any rank has gone. --kill-on-bad-exit would do so at once, but would also
# kill ranks that are about to exit with 75, and so hide that status.
srun --mpi="$plugin" --kill-on-bad-exit=0 --wait=30 \
    python -m decsp_mpi run --out "decsp-$SLURM_JOB_ID.h5" --resume "$@"
status=$?

if ((status == 75)); then
    scontrol requeue "$SLURM_JOB_ID" || echo "Submit it again with the same --out to continue it." >&2
fi
exit "$status"
