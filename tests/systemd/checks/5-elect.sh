cp /usr/share/doc/deltalock/examples/scheduler@.service /etc/systemd/system
# It lingers after SIGTERM, so that it would see a second one, and then dies of it.
cat >/usr/local/bin/scheduler <<'END'
#!/bin/bash
trap 'echo TERM >>/run/signals; stopping=1' TERM
touch /run/ready
systemd-notify --ready
until [ "$stopping" ]; do sleep 0.2; done
for _ in {1..10}; do sleep 0.2; done
trap - TERM
kill $$
END
chmod +x /usr/local/bin/scheduler
systemctl daemon-reload

systemctl start scheduler@a
rm /run/ready
systemctl start scheduler@b scheduler@c
is scheduler@a StatusText Leading
is scheduler@b StatusText 'Standing by'
says '^a$' deltalock leader scheduler
passed "with Type=notify, a leader and its standbys all start"

stops_cleanly() {
    systemctl stop "$1"
    is "$1" ActiveState inactive
    is "$1" Result success
}
stops_cleanly scheduler@c
[ ! -e /run/ready ]
stops_cleanly scheduler@a
says '^TERM$' cat /run/signals
eventually test -e /run/ready
is scheduler@b StatusText Leading
says '^b$' deltalock leader scheduler
stops_cleanly scheduler@b
passed "each stops cleanly, the program gets SIGTERM once, and a standby takes over"
