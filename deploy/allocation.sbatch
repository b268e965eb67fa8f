#!/usr/bin/env bash
# The whole cluster in one job, for sites where a job may not submit jobs. Two tasks are the
# scheduler and the client; each of the others is a worker. Submit it from the environment that
# has dask-evalue, with any arguments of the command:
#
#   sbatch --ntasks=18 deploy/allocation.sbatch select rain.zarr "rain ~ ." --out result.zarr
#
#SBATCH --job-name=evalue
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
set -euo pipefail

# Dask's threads already fill the cores, and these workers have no nanny to tell BLAS so.
export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# The run outlives a dead worker, as long as srun does not end the other tasks.
exec srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=0 \
    dask-evalue "$@" --cluster srun
