# Worker jobs for `--cluster pbs`. Copy this to ~/.config/dask/, or to /etc/dask/ for a whole
# site, and edit it. Flags override it, and --dry-run prints the script that it gives.
jobqueue:
  pbs:
    name: evalue-worker
    cores: 8
    processes: 2
    memory: 32GB
    walltime: "01:00:00"          # keep the quotes: YAML reads 1:00:00 as a number
    resource-spec: null           # null asks for one chunk with the cores and memory above
    queue: null
    account: null
    interface: null               # such as ib0; null is the address of the host's name
    local-directory: $TMPDIR
    shared-temp-directory: null   # for the TLS key; null is the working directory
    log-directory: evalue-logs
    job-script-prologue:
      - cd "$PBS_O_WORKDIR"       # PBS starts a job in the home directory
    job-extra-directives: []      # such as ["-l place=pack"]
