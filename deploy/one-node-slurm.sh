#!/usr/bin/env bash
# Start or stop a private one-node Slurm on loopback, for tests and for trying the jobs here.
#
#   export SLURM_CONF=$(deploy/one-node-slurm.sh start FOLDER)
#   deploy/one-node-slurm.sh stop FOLDER
#
# Needs root, and Debian's slurm-wlm and munge. All state, logs and keys stay in FOLDER.
actions="start|stop"
source "$(dirname "$0")/testbed.sh"

# A pid file can outlive its daemon, so the pid counts only if it still has the daemon's name.
is_running() {
    local pid
    pid=$(cat "$folder/$1.pid" 2>/dev/null) &&
        grep -qs "^$pid ($1) [^Z]" "/proc/$pid/stat"
}
has_stopped() { ! is_running "$1"; }
node_is_idle() { [[ $(sinfo --noheader --format=%t 2>/dev/null) == idle ]]; }
queue_is_empty() { [[ -z $(squeue --noheader 2>/dev/null) ]]; }

free_ports() {
    python3 -c '
import socket
servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(server.getsockname()[1] for server in servers))'
}

write_configuration() {
    local controller_port node_port
    read -r controller_port node_port < <(free_ports)
    # The node claims eight CPUs whatever it has, so that a driver and its workers fit at once.
    slurm_configuration >"$SLURM_CONF"
    cat >>"$SLURM_CONF" <<CONF
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmdSpoolDir=$folder/spool
SlurmdPidFile=$folder/slurmd.pid
SlurmdLogFile=$folder/slurmd.log
NodeName=$host NodeAddr=127.0.0.1 CPUs=8 RealMemory=32000
PartitionName=debug Nodes=$host Default=YES MaxTime=INFINITE State=UP
CONF
}

start() {
    local host daemon
    host=$(hostname -s)
    needs "slurm-wlm munge" munged slurmctld slurmd
    for daemon in munged slurmctld slurmd; do
        has_stopped "$daemon" || fail "Slurm already runs in $folder. Stop it first."
    done
    # The daemons listen on the address that the host's name has.
    [[ $(getent ahostsv4 "$host") == "127.0.0.1 "* ]] ||
        fail "To stay on loopback, $host must resolve to 127.0.0.1. Say so in /etc/hosts."

    mkdir -p "$folder/state" "$folder/spool"
    write_configuration
    trap stop EXIT
    start_munge
    slurmctld -c >&2
    slurmd -c >&2
    within 30 node_is_idle || fail "The node did not come up. See the logs in $folder."
    trap - EXIT
    echo "$SLURM_CONF"
}

stop() {
    local daemon
    if is_running slurmctld && is_running slurmd; then
        squeue --noheader --format=%i | xargs --no-run-if-empty scancel || true
        within 40 queue_is_empty || echo "Some jobs did not end when cancelled." >&2
    fi
    for daemon in slurmd slurmctld munged; do
        is_running "$daemon" || continue
        kill "$(cat "$folder/$daemon.pid")"
        within 10 has_stopped "$daemon" || kill -KILL "$(cat "$folder/$daemon.pid")"
    done
}

export SLURM_CONF=$folder/slurm.conf
"$action"
