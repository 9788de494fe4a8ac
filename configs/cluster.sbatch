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

exec srun --cpus-per-task="$OMP_NUM_THREADS" --kill-on-bad-exit=1 fz fit "$@"
