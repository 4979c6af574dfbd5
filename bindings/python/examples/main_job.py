"""Take a lock, and then win an election."""

import deltalock

with deltalock.Lock("jobs", timeout=5) as held:
    print(f"locked: owner_died={held.owner_died:d} token={held.token}")

election = deltalock.Election("scheduler")
with election.campaign("me"):
    leader = election.leader()
    print("leader:", leader.value.decode() if leader else "nobody")
