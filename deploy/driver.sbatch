#!/usr/bin/env bash
# A small, long job that holds the scheduler and submits the worker jobs. Submit it from the
# environment that has dask-evalue, with any arguments of the command:
#
#   sbatch deploy/driver.sbatch select rain.zarr "rain ~ ." --jobs 8 --out result.zarr
#
# The worker jobs are described by Dask's configuration (see slurm.yaml) and by flags.
#
#SBATCH --job-name=evalue-driver
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=12:00:00
set -euo pipefail

# With exec, Slurm's SIGTERM reaches the command, which then cancels its worker jobs.
exec dask-evalue "$@" --cluster slurm
