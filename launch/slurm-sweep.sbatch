#!/bin/bash
# sbatch --ntasks=RANKS [SLURM OPTIONS] launch/slurm-sweep.sbatch METHOD [OPTIONS]
#
# A job array with one run for each value below. Each saves and requeues as in slurm-srun.sbatch.
# Submit the sweep again, and the finished runs end at once while the others go on.
#
#SBATCH --job-name=decsp-sweep
#SBATCH --array=0-3
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

option=bits
values=(2 4 8 none) # one for each index in --array

value=${values[SLURM_ARRAY_TASK_ID]:?--array has more indices than there are values}
plugin=${SLURM_MPI_TYPE:-$(python -m decsp_mpi.network.slurm)} || exit 2
srun --mpi="$plugin" --kill-on-bad-exit=0 --wait=30 \
    python -m decsp_mpi run "$@" "--$option" "$value" --out "$SLURM_JOB_NAME-$option-$value.h5" --resume
status=$?

if ((status == 75)); then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" || echo "Submit it again to continue it." >&2
fi
exit "$status"
