says '^4$' nproc
says '^lo$' ls /sys/class/net
dpkg --install /share/released/*.deb >/dev/null
says ' 0\.1\.0$' deltalock --version
useradd --create-home --groups deltalock member
useradd --create-home outsider
configure
systemctl enable --now --quiet deltalock
says '^red$' as member deltalock propose colour red
systemd-run --quiet --unit holder --uid member deltalock lock held sleep infinity
eventually sh -c 'deltalock status held | grep holder'
before=$(show deltalock MainPID)

apt-get install --yes -o Dpkg::Options::=--force-confold /share/today/*.deb >/dev/null
exits 1 '' sh -c 'deltalock --version | grep -F 0.1.0'
is deltalock ActiveState active
is deltalock UnitFileState enabled
[ "$(show deltalock MainPID)" != "$before" ]
serves default
passed "the upgrade restarts the service, and keeps its settings"

exits 1 '' as member deltalock lock -n held true
says '^red$' as member deltalock propose colour blue
systemctl stop holder
as member deltalock lock -w 60 held true
passed "a held lock and a decision outlast the upgrade"

says '^libdeltalock0:' dpkg --search '*/libdeltalock.so.0'
says '^libdeltalock-dev:' dpkg --search /usr/include/deltalock.h
says 'leader: me' /share/released/main_job
passed "a program that was linked with the released library runs"

# For the next check. The job takes no time to start, unlike the service.
echo '@reboot member deltalock lock at-boot true' >/etc/cron.d/at-boot
cat /proc/sys/kernel/random/boot_id >/root/first-boot
mkdir -p /etc/systemd/system/deltalock.service.d
printf '[Service]\nExecStartPre=sleep 15\n' >/etc/systemd/system/deltalock.service.d/slow.conf
# The service that runs scripts must stop first, or it would take the next one before the reboot.
systemd-run --quiet sh -c 'systemctl stop scripts; echo 0 >/share/ended; mv /share/ended /share/status; systemctl reboot'
sleep infinity
