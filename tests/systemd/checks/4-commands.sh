as member deltalock init --segment shared --group deltalock >/dev/null 2>&1
says '^$' deltalock lock --segment shared job true
rm /dev/shm/deltalock.shared
passed "root uses a segment that a member shared with the group"

for wrapper in lock elect; do
    says 'SCHED_FIFO.*priority: 7.*list: 3$' as member deltalock pin --cpu 3 --priority 7 -- \
        deltalock $wrapper pinned-$wrapper sh -c 'chrt -p $$; exec taskset -cp $$'
done
exits 77 'is not allowed' as outsider deltalock pin true
passed "pin reaches the command of lock and elect"

as member deltalock elect finished true
exits 137 '' as member deltalock elect killed sh -c 'kill -KILL $$'
says 'election_over.name="finished",kind="election". 1' curl -fsS 127.0.0.1:9464/metrics
says 'election_over.name="killed",kind="election". 0' echo "$output"
says 'unless deltalock_election_over == 1' cat /usr/share/doc/deltalock/docs/alerts.yml
passed "a finished election is exempt from the alert, and one whose leader was killed is not"
