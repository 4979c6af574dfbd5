[ "$(cat /proc/sys/kernel/random/boot_id)" != "$(cat /root/first-boot)" ]
eventually deltalock status at-boot
is deltalock ActiveState active
says '^deltalock deltalock 660$' stat -c '%U %G %a' $DEFAULT
ready=$(show deltalock ActiveEnterTimestampMonotonic)
((ready <= $(show systemd-user-sessions InactiveExitTimestampMonotonic)))
rm -r /etc/cron.d/at-boot /etc/systemd/system/deltalock.service.d
systemctl daemon-reload
passed "even a slow service makes the segment before an @reboot job or a login"

pid=$(show deltalock MainPID)
systemctl kill --signal HUP deltalock
eventually sh -c 'journalctl --unit deltalock | grep "ignoring SIGHUP"'
is deltalock MainPID "$pid"
passed "SIGHUP leaves it running"

systemctl kill --signal KILL deltalock
eventually is deltalock NRestarts 1
eventually is deltalock ActiveState active
passed "it is restarted after a kill"

configure DELTALOCK_MARGIN=wide
refuses 64 "invalid value 'wide'"
configure DELTALOCK_CPUS=9
refuses 64 'Status: .*core 9'
configure DELTALOCK_METRICS=127.0.0.1:80
refuses 77 'Status: .*a port above 1023'
systemd-run --quiet --socket-property ListenStream=127.0.0.1:9465 true
configure DELTALOCK_METRICS=127.0.0.1:9465
refuses 69 'Status: .*another address'
passed "settings that cannot work are not retried"

configure
rm $DEFAULT
as member deltalock lock first true
refuses 77 "Status: .*Permission denied.*delete .*$DEFAULT.*chgrp"
says "^$DEFAULT\$" sh -c 'echo /dev/shm/deltalock.*'
chgrp deltalock $DEFAULT
chmod g+rw $DEFAULT
systemctl start deltalock
serves default
configure
rm $DEFAULT
as outsider deltalock lock first true
refuses 77 "delete .*$DEFAULT"
rm $DEFAULT
systemctl start deltalock
serves default
passed "it refuses a user's private segment, makes none of its own, and both remedies work"
