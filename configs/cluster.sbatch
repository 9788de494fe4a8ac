#!/bin/bash
# One run on several nodes. Arguments go to `fz fit`:
#
#   sbatch configs/cluster.sbatch --config paper/fineweb-edu --run_dir runs/fineweb-paper
#
# Activate the environment that holds fz before you submit. The run folder has to be on a file system
# that all nodes share. Flags of sbatch itself, given before the script's name, override the lines below.

#SBATCH --job-name=fz
#SBATCH --nodes=2
# One task for each GPU. fz reads the layout from SLURM, and it must divide data.global_batch_size.
# Do not use --gpus-per-task: each task has to see all the GPUs of its node.
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
# Five minutes before the time limit every task gets SIGUSR1. fz then saves at the next step and
# requeues the job, which runs this script again and so resumes. Allow for a validation and a save.
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=fz-%j.log

set -euo pipefail

# Staged text and tokenizers. With a shared folder one node stages, and later jobs reuse its work.
export FZ_CACHE_DIR="${FZ_CACHE_DIR:-$HOME/.cache/fz}"
export OMP_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}"

# srun answers SIGTERM by killing its tasks before they can save. So it runs in a session of its own, away from the
# signals for this script, which passes SIGTERM on to the tasks and waits for srun's exit status.
trap 'scancel --signal=TERM "$SLURM_JOB_ID" 2>/dev/null || true' TERM
exec 3>&1
read -r status < <(setsid --fork bash -c '"$@" >&3; echo $?' -- \
    srun --cpus-per-task="$OMP_NUM_THREADS" --kill-on-bad-exit=1 fz fit "$@")
exit "$status"
