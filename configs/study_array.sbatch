#!/bin/bash
# Train a study as a SLURM job array, one run and one GPU to a task. The arguments go to `fz compare`.
#
#   fz compare --config paper --dry_run      # lists the indices
#   sbatch --array=0-19 configs/study_array.sbatch --config paper --run_dir runs/paper
#
# Submit it from an environment in which `fz` runs. The run folder and FZ_CACHE_DIR must be on a file system
# that all nodes share. Submitting again resumes. The task that finishes last writes the report.
#
#SBATCH --job-name=fz-study
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=12:00:00
#SBATCH --output=fz-study-%A_%a.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@300

set -euo pipefail

# With exec, the warning before the time limit reaches fz, which saves and requeues the task.
exec fz compare "$@" --index "${SLURM_ARRAY_TASK_ID:?Submit with --array=0-N; --dry_run lists the indices}"
