# Each warning, and each silence, is compared with what logind then does.
log_in_and_out() {
    says '^/run/user/' runuser --login "$1" -c 'echo $XDG_RUNTIME_DIR'
    eventually "${@:2}"
}
is_gone() { ! loginctl show-user "$1"; }
lingers() { [ "$(loginctl show-user --value --property State "$1")" = lingering ]; }
warns() {
    says 'RemoveIPC.*loginctl enable-linger' as member deltalock init --segment "$1"
    says '^red.*RemoveIPC' as member deltalock propose --segment "$1" colour red
    says 'RemoveIPC' as member deltalock status --segment "$1"
}
# Also checks that the first decision stands.
is_silent() {
    says '^red$' as member deltalock propose --segment "$1" colour "$2"
    says '' as member sh -c "deltalock init --segment $1 && deltalock status --segment $1"
    [[ $output != *RemoveIPC* ]]
}
logind_setting() {
    mkdir -p "$1/systemd/logind.conf.d"
    printf '[Login]\n%s\n' "$3" >"$1/systemd/logind.conf.d/$2.conf"
    systemctl restart systemd-logind
}
logind_setting /run quick UserStopDelaySec=0

deltalock init --segment roots --group member >/dev/null
install -d -m 770 -g member /dev/shm/team
lasting="default roots /home/member/segment"
warns mine
warns /dev/shm/team/segment
for segment in $lasting; do is_silent $segment red; done
log_in_and_out member is_gone member
eventually test ! -e /dev/shm/deltalock.mine -a ! -e /dev/shm/team/segment
for segment in $lasting; do is_silent $segment blue; done
passed "the segments with a warning are deleted at logout, and the others last"

logind_setting /usr/lib 10-vendor RemoveIPC=yes
logind_setting /etc 20-local RemoveIPC=no
is_silent mine red
log_in_and_out member is_gone member
is_silent mine blue
passed "with RemoveIPC=no in the last drop-in there is no warning, and the segment lasts"

logind_setting /run 30-later RemoveIPC=yes
says '^b true$' busctl get-property org.freedesktop.login1 /org/freedesktop/login1 \
    org.freedesktop.login1.Manager RemoveIPC
warns mine
[[ $output =~ \`(loginctl [^\`]*)\` ]]
${BASH_REMATCH[1]}
log_in_and_out member lingers member
is_silent mine blue
passed "the cure that the warning names works"
