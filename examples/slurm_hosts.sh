#!/bin/bash
# One estimate on two hosts. Under Slurm, JAX gives each process one GPU.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --requeue
set -eu
srun jaxrbm estimate --family symmetric --dim 5000 --rtol 0.001 \
  --distributed --checkpoint estimate.checkpoint --output estimate.json
