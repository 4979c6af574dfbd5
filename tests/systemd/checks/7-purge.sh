systemd-run --quiet --unit holder --uid member deltalock lock held sleep infinity
eventually sh -c 'deltalock status held | grep holder'
dpkg --purge deltalock libdeltalock-dev libdeltalock0 >/dev/null
is deltalock ActiveState inactive
says '^$' find /etc /usr/lib /usr/bin /usr/include /var/lib/systemd -name '*deltalock*'
dpkg --install /share/today/*.deb >/dev/null
is deltalock UnitFileState disabled
is deltalock ActiveState inactive
exits 1 '' as member deltalock lock -n held true
passed "a purge stops the service and leaves locks held, and a new installation leaves it off"
