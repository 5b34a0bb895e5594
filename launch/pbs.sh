#!/bin/bash
# qsub launch/pbs.sh
#
# For PBS Pro and OpenPBS. Torque asks for ranks with `-l nodes=2:ppn=10` instead.
# Submit it with your MPI module loaded and your venv active, or add those two lines below.
#
#PBS -N decsp
#PBS -l select=2:ncpus=10:mpiprocs=10
#PBS -l walltime=01:00:00
#PBS -j oe
#PBS -V

run=(cdpsvrg --data synthetic --out decsp.h5)
seconds=3420 # PBS gives no warning, so keep this a few minutes short of the walltime.

cd "$PBS_O_WORKDIR" || exit
mpirun -hostfile "$PBS_NODEFILE" -n "$(wc -l <"$PBS_NODEFILE")" \
    python -m decsp_mpi run "${run[@]}" --resume --time-limit "$seconds"
status=$?

if ((status == 75)); then
    qsub "$0" || echo "Submit it again to continue it." >&2
fi
exit "$status"
