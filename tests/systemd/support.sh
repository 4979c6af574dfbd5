# Comes before each check, in the machine.
set -eEu
export LC_ALL=C.UTF-8 SYSTEMD_PAGER= DEBIAN_FRONTEND=noninteractive
cd /
DEFAULT=/dev/shm/deltalock.default

fail() {
    echo "FAILED: $*"
    journalctl --lines 25 --no-hostname
    exit 1
} >&2
trap 'fail "$BASH_COMMAND"' ERR
passed() { echo "ok: $*"; }

# exits STATUS PATTERN COMMAND...: checks the status and the output, which it leaves in `output`.
exits() {
    local status=0
    output=$(trap - ERR && "${@:3}" 2>&1) || status=$?
    [[ $status = "$1" && $output =~ $2 ]] || fail "${*:3}: wanted $1 and /$2/, got $status and: $output"
}
says() { exits 0 "$@"; }

eventually() {
    local deadline=$((SECONDS + 300))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || fail "never: $*"
        sleep 1
    done
}

# as USER COMMAND...: with no login session, as cron runs it.
as() { setpriv --reuid "$1" --regid "$1" --init-groups "${@:2}"; }

show() { systemctl show --value --property "$2" "$1"; }
# is UNIT PROPERTY VALUE
is() { [ "$(show "$1" "$2")" = "$3" ]; }

# Stops the service, and gives it these settings in place of its last ones.
configure() {
    systemctl stop deltalock
    systemctl reset-failed
    printf '%s\n' DELTALOCK_CPUS=2-3 DELTALOCK_METRICS=127.0.0.1:9464 "$@" >/etc/default/deltalock
}

# refuses STATUS PATTERN: the service fails once, and `systemctl status` says why.
refuses() {
    exits 1 '' systemctl start deltalock
    exits 3 "$2" systemctl status --full deltalock
    sleep 2
    is deltalock ActiveState failed
    is deltalock ExecMainStatus "$1"
    is deltalock NRestarts 0
}

# serves SEGMENT: a member's lock is in the same file as the service, which counts it.
serves() {
    local name=job-$RANDOM
    says '"daemon":\{[^}]*"running":true' as member deltalock status --json --segment "$1"
    as member deltalock lock --segment "$1" $name true
    says "object_entries_total.name=\"$name\"" curl -fsS 127.0.0.1:9464/metrics
}
