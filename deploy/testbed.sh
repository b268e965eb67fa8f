# What the scripts that start a private batch system share. It sets `folder` and `action`.
set -euo pipefail
PATH=$PATH:/usr/sbin

fail() {
    echo "$*" >&2
    exit 1
}

within() {
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.2
    done
}

needs() {
    local program
    ((EUID == 0)) || fail "The daemons need root. Run this with sudo."
    for program in "${@:2}"; do
        command -v "$program" >/dev/null || fail "No $program. Run: apt-get install $1"
    done
}

start_munge() {
    (umask 077 && head -c 128 /dev/urandom >"$folder/munge.key")
    # --force accepts a folder whose parents are open to all, such as /tmp.
    "$@" munged --force --key-file="$folder/munge.key" --socket="$folder/munge.sock" \
        --pid-file="$folder/munged.pid" --log-file="$folder/munged.log" \
        --seed-file="$folder/munged.seed" >&2
}

slurm_configuration() {
    cat <<CONF
ClusterName=evalue
SlurmUser=root
AuthInfo=socket=$folder/munge.sock
StateSaveLocation=$folder/state
SlurmctldPidFile=$folder/slurmctld.pid
SlurmctldLogFile=$folder/slurmctld.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=512
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
CONF
}

# A host is a network namespace, named after the folder so that two test beds do not meet.
namespace() { echo "evalue-$(cksum <<<"$folder" | tr ' ' -)-$1"; }

add_host() {
    ip netns add "$(namespace "$1")"
    ip -n "$(namespace "$1")" link set lo up
    mkdir -p "$folder/scratch" "$folder/$1/scratch"
}

# Runs a command on a host, which has its own name, and its own files in FOLDER/scratch. It sees
# any packages that are unpacked in FOLDER/debian as if they were installed.
on() {
    nsenter --net="/run/netns/$(namespace "$1")" unshare --uts --mount bash -c '
        set -e
        hostname "$1"
        mount --bind "$0/hosts" /etc/hosts
        mount --bind "$0/$1/scratch" "$0/scratch"
        [[ ! -d $0/debian ]] || mount -t overlay -o "lowerdir=$0/debian/usr:/usr" overlay /usr
        exec "${@:2}"' "$folder" "$@"
}

is_empty() { [[ -z $(ip netns pids "$(namespace "$1")") ]]; }
power_off() {
    ip netns pids "$(namespace "$1")" | xargs --no-run-if-empty kill -KILL 2>/dev/null || true
    is_empty "$1"
}

remove_host() {
    [[ -e /run/netns/$(namespace "$1") ]] || return 0
    within 10 power_off "$1" || echo "Some processes on $1 did not end." >&2
    ip netns delete "$(namespace "$1")"
}

[[ $# -ge 2 && $1 =~ ^($actions)$ ]] || fail "Usage: $0 $actions FOLDER ..."
action=$1
folder=$(realpath --canonicalize-missing "$2")
shift 2
