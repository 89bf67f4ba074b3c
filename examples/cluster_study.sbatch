#!/bin/bash
#SBATCH --array=0-19
#SBATCH --cpus-per-task=4
#SBATCH --time=02:00:00
#SBATCH --requeue

# A task that is pre-empted starts again from its checkpoint.
python examples/cluster_study.py --reps 10000 --out results \
    --part "$SLURM_ARRAY_TASK_ID" "$SLURM_ARRAY_TASK_COUNT" --processes "$SLURM_CPUS_PER_TASK"
