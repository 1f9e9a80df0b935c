#!/usr/bin/env bash
#SBATCH --job-name=dolfinx_saddles
#SBATCH --ntasks=8
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#
# A run that outlasts the queue's time limit. From the top of the checkout, in an active
# environment:
#   sbatch docker/slurm.sh [OPTION...]
# Five minutes before the limit Slurm sends SIGUSR1 to the ranks, though not to this script. They
# save a checkpoint and exit with status 75, and the job goes back into the queue.
set -uo pipefail
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# A cancelled job saves and exits with 75 as well, but must stay cancelled.
cancelled=
trap 'cancelled=yes' TERM

# The first rank to exit with 75 must not get the others killed while they save.
srun --kill-on-bad-exit=0 python3 demos/restartable.py "$@"
status=$?

if [[ $status == 75 && -z $cancelled ]]; then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
