#!/bin/bash
# One shard of a sweep on each GPU. A job that is pre-empted resumes from its checkpoint.
# Afterwards: jaxrbm merge part-*.json --output sweep.csv
#SBATCH --array=0-3
#SBATCH --gpus=1
#SBATCH --requeue
set -eu
SHARDS=4  # not $SLURM_ARRAY_TASK_COUNT, which is 1 when a single index is submitted again
jaxrbm sweep examples/sweep.toml --shard "$SLURM_ARRAY_TASK_ID/$SHARDS" \
  --checkpoint "part-$SLURM_ARRAY_TASK_ID.checkpoint" --output "part-$SLURM_ARRAY_TASK_ID.json"
