#!/usr/bin/env bash
# A private Grid Engine of one host, in a network namespace that has only loopback.
#
#   deploy/grid-engine.sh start FOLDER
#   deploy/grid-engine.sh on FOLDER head qstat -f       # run a command there
#   deploy/grid-engine.sh stop FOLDER
#
# Needs root on Debian, with iproute2, libjemalloc2, libhwloc15, libmunge2, libtirpc3 and libdb5.3.
# Installing Grid Engine's packages would start daemons for the whole machine, so `start` only
# unpacks them into FOLDER.
actions="start|stop|on"
source "$(dirname "$0")/testbed.sh"
programs=/usr/lib/gridengine
export SGE_ROOT=$folder/root SGE_CELL=default SGE_QMASTER_PORT=6444 SGE_EXECD_PORT=6445
export PATH=$programs:$PATH

answers() { on head qconf -sh &>/dev/null; }
has_load() { [[ $(on head qstat -f) == *all.q@head*lx-* ]] && ! on head qstat -f | grep -q NA; }

unpack() {
    local package
    mkdir -p "$folder/debian"
    (cd "$folder/debian" && apt-get download -qq -o APT::Sandbox::User=root \
        gridengine-{master,exec,client,common} >&2)
    for package in "$folder"/debian/*.deb; do dpkg --extract "$package" "$folder/debian"; done
}

configure() {
    local shared=$folder/debian/usr/share/gridengine common=$SGE_ROOT/default/common
    mkdir -p "$common" "$folder"/spool/{db,qmaster,execd}
    ln -sfn "$shared/util" "$SGE_ROOT/util"
    echo head >"$common/act_qmaster"
    sed -E "s|^(admin_user +).*|\1none|
        s|/var/spool/gridengine/spooldb|$folder/spool/db|; s|/var/spool/gridengine|$folder/spool|" \
        "$shared/default-bootstrap" >"$common/bootstrap"
    sed -E "s|/var/spool/gridengine|$folder/spool|; s|^(min_[ug]id +).*|\10|
        s|^(mailer +).*|\1/bin/true|; s|^(load_report_time +).*|\100:00:02|
        s|^(login_shells +).*|\1none|" "$shared/default-configuration" >"$folder/configuration"
    on head spoolinit berkeleydb libspoolb "$folder/spool/db" init
    on head spooldefaults configuration "$folder/configuration"
    on head spooldefaults complexes "$shared/util/resources/centry"
    on head spooldefaults usersets "$shared/util/resources/usersets"
    on head spooldefaults managers root
}

# The host claims eight slots whatever it has.
add_queue() {
    on head qconf -as head
    on head qconf -Ap "$folder/debian/usr/share/gridengine/util/resources/pe/smp"
    on head qconf -sq | sed -E "s/^(qname +).*/\1all.q/; s/^(hostlist +).*/\1head/
        s/^(slots +).*/\18/; s/^(pe_list +).*/\1smp/; s/^(load_thresholds +).*/\1NONE/" \
        >"$folder/queue"
    on head qconf -Aq "$folder/queue"
    on head qconf -ssconf | sed -E "s/^(schedule_interval +).*/\10:0:1/" >"$folder/scheduler"
    on head qconf -Msconf "$folder/scheduler"
}

start() {
    needs iproute2 ip apt-get dpkg
    [[ ! -e /run/netns/$(namespace head) ]] || fail "Grid Engine already runs in $folder."
    unpack
    trap stop EXIT
    # It refuses the usual loopback address as a host's own.
    printf '127.0.0.1 localhost\n10.77.0.1 head\n' >"$folder/hosts"
    add_host head
    ip -n "$(namespace head)" address add 10.77.0.1/32 dev lo
    configure >&2
    on head sge_qmaster >&2
    within 30 answers || fail "The master did not come up. See $folder/spool/qmaster/messages."
    add_queue >&2
    on head sge_execd >&2
    within 30 has_load || fail "The host did not come up. See $folder/spool/execd."
    trap - EXIT
}

stop() { remove_host head; }

"$action" "$@"
