//! Several users of one host, each test with a `/dev/shm` of its own.

use crate::support::*;

/// `as UID GROUPS WORDS...` runs the binary as a user. `hold` does so around a command that lasts
/// until `end`. `exits CODE TEXT COMMAND...` checks a status and a part of the output.
const PRELUDE: &str = r#"
set -eu
mount -t tmpfs -o mode=1777 private /dev/shm
mkdir -m 777 /dev/shm/work && cd /dev/shm/work
touch deltalock && mount --bind "$0" deltalock
unset DELTALOCK_SEGMENT
HOST=/dev/shm/deltalock.default OWN=/dev/shm/deltalock.default-user-61001
as() { u=$1 g=$2; shift 2; setpriv --reuid $u --regid $u --groups $g ./deltalock "$@"; }
hold() {
    as $1 $2 lock job -c 'touch in; while [ -e in ]; do sleep 0.01; done' &
    until [ -e in ]; do kill -0 $!; sleep 0.01; done
}
end() { rm in; wait; }
fail() { echo "$*"; exit 1; }
exits() {
    code=$1 text=$2 status=0; shift 2
    output=$("$@" 2>&1) || status=$?
    case $status:$output in "$code":*"$text"*) ;; *) fail "$*: $status, $output" ;; esac
}
quiet() { exits 0 '' "$@"; [ -z "$output" ] || fail "$*: $output"; }
has() { [ "$(stat -c '%a %g' $1)" = "$2" ] || fail "$(stat -c '%n has %a %g' $1), not $2"; }
"#;

#[track_caller]
fn on_a_host(script: &str) {
    let scene = Scene::new();
    let unshare = "unshare --mount --pid --kill-child --mount-proc";
    if scene.shell(&format!("{unshare} setpriv --reuid 61001 true")).code != 0 {
        return skipped("it needs root with CAP_SYS_ADMIN, unshare and setpriv");
    }
    let mut command = scene.program("timeout");
    command.args(["-sKILL", "50"]).args(unshare.split(' '));
    let output = command.args(["sh", "-c", &[PRELUDE, script].concat(), BINARY]).output().unwrap();
    let said = [output.stdout, output.stderr].concat();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&said));
}

#[test]
fn whoever_is_shut_out_gets_a_default_of_their_own_and_keeps_to_it() {
    on_a_host(
        r#"quiet as 61002 1 lock job true
        exits 1 '' as 61001 1 leader boss
        exits 77 chgrp as 61001 1 lock --segment default job true
        DELTALOCK_SEGMENT=default exits 77 chgrp as 61001 1 lock job true
        [ ! -e $OWN ]
        exits 0 "$OWN\" was created" as 61001 1 propose colour red
        exits 0 'default-user-0" was created' as 0 0 lock job true
        quiet as 61001 1 lock job true
        exits 0 $OWN as 61001 1 lock --verbose job true
        exits 0 $OWN as 61001 1 status
        rm $HOST
        exits 0 red as 61001 1 propose colour blue
        [ ! -e $HOST ]
        as 0 0 init --segment default --mode 666
        exits 0 red as 61001 1 propose colour blue
        quiet as 61001 1 remove colour
        rm $OWN
        exits 0 $HOST as 61001 1 init"#,
    );
}

#[test]
fn a_user_who_is_on_the_hosts_default_gets_no_other() {
    on_a_host(
        r#"as 0 0 init --group 61000
        hold 61001 61000
        exits 1 '' as 61001 61000 lock -n job true
        exits 77 'join the group 61000' as 61001 1 lock -n job true
        chmod 600 $HOST
        exits 77 'chmod g+rw' as 61001 61000 lock -n job true
        rm $HOST
        exits 75 deleted as 61001 1 lock -n job true
        [ ! -e $OWN ]
        end"#,
    );
}

#[test]
fn a_user_who_is_on_their_own_default_gets_no_other() {
    on_a_host(
        r#"as 0 0 init --group 61000
        hold 61001 1
        exits 1 '' as 61001 61000 lock -n job true
        rm $OWN
        exits 75 deleted as 61001 61000 lock -n job true
        cp $HOST $OWN && chown 61002:61000 $OWN && chmod 660 $OWN
        exits 77 'belongs to user 61002' as 61001 61000 lock -n job true
        end
        exits 77 DELTALOCK_SEGMENT as 61001 1 lock job true
        exits 0 $HOST as 61001 61000 init"#,
    );
}

#[test]
fn first_users_who_race_each_stay_on_one_default() {
    on_a_host(
        r#"for round in 1 2 3 4 5 6; do
            rm -f /dev/shm/deltalock.*
            [ $((round % 2)) = 0 ] || as 0 0 init --group 61000
            for groups in 1 61000 1 61000; do for user in 61001 61002; do
                job="mkdir $user && sleep 0.02 && rmdir $user"
                { as $user $groups lock job -c "$job" || echo "$((round % 2)) $groups $?" >>refused; } &
            done; done
            wait
        done
        # Only a process that lacks the group of a default which its user is on may be refused.
        touch refused && ! grep -v '^1 1 77$' refused"#,
    );
}

#[test]
fn whoever_creates_a_segment_honours_the_environment() {
    on_a_host(
        r#"DELTALOCK_MODE=640 quiet as 61001 61000 lock --segment ./a job true; has a '640 61001'
        export DELTALOCK_GROUP=61000
        quiet as 61001 61000 elect job true; has $HOST '660 61000'
        quiet as 61002 61000 elect job true
        DELTALOCK_MODE=666 as 61001 61000,7 init --segment ./b --mode 664 --group 7; has b '664 7'
        exits 77 'join group 61000' as 61001 1 lock --segment ./c job true
        DELTALOCK_MODE=rw exits 64 DELTALOCK_MODE as 0 0 lock --segment ./c job true
        DELTALOCK_GROUP=no-such exits 64 DELTALOCK_GROUP as 0 0 lock --segment ./c job true
        [ ! -e c ]
        DELTALOCK_MODE=rw quiet as 0 0 lock --segment ./a job true"#,
    );
}

#[test]
fn root_trusts_what_is_shared_with_the_services_group() {
    on_a_host(
        r#"echo deltalock:x:61000: >group && mount --bind group /etc/group
        as 61001 61000 init --group deltalock
        hold 61001 61000
        exits 1 '' as 0 0 lock -n job true
        end
        chgrp 61001 $HOST
        exits 77 refusing as 0 0 lock --segment default job true"#,
    );
}

#[test]
fn without_dev_shm_the_error_names_the_setting() {
    on_a_host(
        r#"cd / && mount -t tmpfs private /dev
        exits 66 DELTALOCK_SEGMENT "$0" lock job true
        DELTALOCK_SEGMENT=/dev/locks quiet "$0" lock job true"#,
    );
}

#[test]
fn a_segment_that_logind_will_delete_gets_a_warning_and_no_other_does() {
    on_a_host(
        r#"for place in /etc /run /var; do mount -t tmpfs -o mode=755 private $place; done
        echo 'ann:x:61001:1::/:/bin/sh\nsystem:x:999:1::/:/bin/sh' >/etc/passwd
        mkdir -p /run/systemd/seats /var/lib/systemd/linger /etc/systemd /run/systemd/logind.conf.d
        chmod 777 /var
        silent() { exits 0 '' as "$@"; case $output in *RemoveIPC*) fail "$*: $output" ;; esac; }
        silent 61001 1 init
        touch /run/systemd/seats/seat0
        printf '[Login]\nRemoveIPC=yes' >/run/systemd/logind.conf.d/zzz.conf
        for words in init 'propose colour red' 'status --check' 'init --segment ./inner'; do
            exits 0 'loginctl enable-linger 61001' as 61001 1 $words
        done
        exits 0 removed-at-logout as 0 0 status --json --segment $HOST
        silent 61001 1 init --segment /var/elsewhere
        silent 999 1 init --segment system
        touch /var/lib/systemd/linger/ann
        silent 61001 1 status
        rm /var/lib/systemd/linger/ann
        mkdir /etc/systemd/logind.conf.d
        printf '[Login]\nRemoveIPC=yes' >/etc/systemd/logind.conf
        printf '[Login]\nRemoveIPC=no' >/etc/systemd/logind.conf.d/zzz.conf
        silent 61001 1 propose colour red"#,
    );
}
