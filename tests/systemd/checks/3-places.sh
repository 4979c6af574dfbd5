configure DELTALOCK_SEGMENT=/var/tmp/segment
refuses 73 'Status: .*ReadWritePaths=.*/var/tmp'
configure DELTALOCK_SEGMENT=/srv/locks/segment
mkdir /srv/locks
refuses 73 'Status: .*ReadWritePaths=.*/srv/locks'

mkdir /etc/systemd/system/deltalock.service.d
printf '[Service]\nReadWritePaths="/var/tmp"\nReadWritePaths="/srv/locks"\n' \
    >/etc/systemd/system/deltalock.service.d/override.conf
systemctl daemon-reload
refuses 77 'Status: .*write to .*/srv/locks'
chown deltalock /srv/locks
for segment in /srv/locks/segment /var/tmp/segment; do
    configure DELTALOCK_SEGMENT=$segment
    systemctl start deltalock
    serves $segment
    passed "for $segment it says what to change, and then works"
done

rm -r /etc/systemd/system/deltalock.service.d
systemctl daemon-reload
# Emulation makes any command look like a hog.
configure DELTALOCK_MAX_SHARE=100
systemctl start deltalock
