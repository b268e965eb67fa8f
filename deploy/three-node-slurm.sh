#!/usr/bin/env bash
# A private Slurm of three nodes on one machine. Each node, and the login host "head", is a network
# namespace with its own address on the interface "fabric", and no route to anywhere else.
#
#   deploy/three-node-slurm.sh start FOLDER
#   deploy/three-node-slurm.sh on FOLDER head sinfo     # run a command on a host
#   deploy/three-node-slurm.sh cut FOLDER node2         # drop all its packets, until `mend`
#   deploy/three-node-slurm.sh lose FOLDER node2        # as if its power failed, until `boot`
#   deploy/three-node-slurm.sh stop FOLDER
#
# Needs root, and Debian's slurm-wlm, munge, iproute2 and nftables.
actions="start|stop|on|cut|mend|lose|boot"
source "$(dirname "$0")/testbed.sh"
export SLURM_CONF=$folder/slurm.conf
nodes=(node1 node2 node3)

all_idle() { [[ $(on head sinfo --noheader --format=%t 2>/dev/null) == idle ]]; }

start() {
    local host number=0 head
    needs "slurm-wlm munge iproute2 nftables" munged slurmctld slurmd ip nft
    head=$(namespace head)
    [[ ! -e /run/netns/$head ]] || fail "Slurm already runs in $folder. Stop it first."
    mkdir -p "$folder/state"
    trap stop EXIT
    echo "127.0.0.1 localhost" >"$folder/hosts"
    add_host head
    ip -n "$head" link add fabric type bridge
    for host in head "${nodes[@]}"; do
        if [[ $host != head ]]; then
            add_host "$host"
            ip -n "$head" link add "$host" type veth peer fabric netns "$(namespace "$host")"
            ip -n "$head" link set "$host" master fabric up
        fi
        echo "10.77.0.$((++number)) $host" >>"$folder/hosts"
        ip -n "$(namespace "$host")" address add "10.77.0.$number/24" dev fabric
        ip -n "$(namespace "$host")" link set fabric up
    done
    slurm_configuration >"$SLURM_CONF"
    cat >>"$SLURM_CONF" <<CONF
SlurmctldHost=head
SlurmdSpoolDir=$folder/%n/spool
SlurmdPidFile=$folder/%n/slurmd.pid
SlurmdLogFile=$folder/%n/slurmd.log
SlurmdTimeout=60
ReturnToService=2
JobRequeue=0
NodeName=node[1-3] CPUs=2 RealMemory=8000
PartitionName=debug Nodes=node[1-3] Default=YES MaxTime=INFINITE State=UP
CONF
    start_munge on head
    on head slurmctld -c >&2
    for host in "${nodes[@]}"; do boot "$host"; done
    within 30 all_idle || fail "The nodes did not come up. See the logs in $folder."
    trap - EXIT
}

cut() {
    on "$1" nft --file - <<RULES
table inet cut {
    chain in { type filter hook input priority 0; iifname "fabric" drop; }
    chain out { type filter hook postrouting priority 0; oifname "fabric" drop; }
}
RULES
}

mend() { on "$1" nft flush ruleset; }

lose() {
    cut "$1" # first, so that no peer hears its connections close
    within 10 power_off "$1"
}

boot() {
    mend "$1"
    mkdir -p "$folder/$1/spool"
    on "$1" slurmd -c -N "$1" >&2
}

stop() {
    local host
    for host in "${nodes[@]}" head; do remove_host "$host"; done
}

"$action" "$@"
