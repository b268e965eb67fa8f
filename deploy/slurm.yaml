# Worker jobs for `--cluster slurm`. Copy this to ~/.config/dask/, or to /etc/dask/ for a whole
# site, and edit it. Flags override it, and --dry-run prints the script that it gives.
jobqueue:
  slurm:
    name: evalue-worker
    cores: 8
    processes: 2
    memory: 32GB
    walltime: "01:00:00"          # keep the quotes: YAML reads 1:00:00 as a number
    queue: null                   # the partition
    account: null
    interface: null               # such as ib0; null is the address of the host's name
    local-directory: null         # a disk on the node, such as $TMPDIR
    shared-temp-directory: null   # for the TLS key; null is the working directory
    log-directory: evalue-logs
    job-script-prologue: []       # such as ["module load python"]
    job-extra-directives: []      # such as ["--qos=normal"]
