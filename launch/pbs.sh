#!/bin/bash
# qsub [PBS OPTIONS] launch/pbs.sh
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
margin=180 # PBS gives no warning, so the run saves and stops this many seconds short of the walltime.

# What PBS knows of this job. It breaks a long line with a newline and a tab.
job=$(qstat -f "$PBS_JOBID")
job=${job//$'\n\t'/}
attribute() { sed -nE "s/^ *($1) = //p" <<<"$job"; }

walltime=3600 # the one above, for a host that cannot ask
if [[ $(attribute Resource_List.walltime) =~ ^([0-9]+):([0-9]+):([0-9]+)$ ]]; then
    walltime=$((10#${BASH_REMATCH[1]} * 3600 + 10#${BASH_REMATCH[2]} * 60 + 10#${BASH_REMATCH[3]}))
fi
seconds=$((walltime > 2 * margin ? walltime - margin : walltime / 2))

cd "$PBS_O_WORKDIR" || exit
python=$(command -v python) # Ranks that ssh starts on other hosts have another PATH.
mpiexec -hostfile "$PBS_NODEFILE" -n "$(wc -l <"$PBS_NODEFILE")" \
    "$python" -m decsp_mpi run "${run[@]}" --resume --time-limit "$seconds"
status=$?

if ((status == 75)); then
    # The words of the first qsub, so that its queue, account and resources hold for the next job too.
    read -ra words <<<"$(attribute 'Submit_arguments|submit_args')"
    { ((${#words[@]})) && qsub "${words[@]}"; } || echo "Submit it again to continue it." >&2
fi
exit "$status"
