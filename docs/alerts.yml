# Example Prometheus alert rules for the metrics of `deltalock daemon` or `deltalock status`; see monitoring.md.
# DeltalockDaemonDown expects the scrape job to be called "deltalock".
groups:
  - name: deltalock
    rules:
      - alert: DeltalockDaemonDown
        expr: up{job="deltalock"} == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The daemon on {{ $labels.instance }} does not answer. Locks work without it."

      - alert: DeltalockUnhealthy
        expr: deltalock_health_reason{severity="error"} == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.reason }} on {{ $labels.instance }}; `deltalock status` gives the remedy."

      - alert: DeltalockDegraded
        expr: deltalock_health_reason{severity="warning"} == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.reason }} on {{ $labels.instance }}; `deltalock status` gives the remedy."

      - alert: DeltalockDeadlock
        expr: deltalock_deadlocks > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Processes on {{ $labels.instance }} wait for each other; `deltalock status` names them."

      - alert: DeltalockLockStuck
        expr: >-
          min_over_time(deltalock_object_waiters{kind=~"lock|mutex"}[10m]) > 0
          and changes(deltalock_object_entries_total[10m]) == 0
          and deltalock_object_waiters offset 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.name }} has had waiters and no new holder for 10 minutes."

      # It needs no waiter, so it finds a job that hangs under `deltalock lock -n`. The second half
      # serves `status --metrics`, which remembers nothing from one run to the next.
      - alert: DeltalockHeldTooLong
        expr: >-
          deltalock_object_held_seconds{kind=~"lock|mutex|semaphore|value"} > 3600
          or (
            min_over_time(deltalock_object_holders{kind=~"lock|mutex|semaphore|value"}[1h]) > 0
            and changes(deltalock_object_entries_total[1h]) == 0
            and deltalock_object_holders offset 1h > 0
            and deltalock_object_holders > 0
            unless deltalock_object_readers
          )
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.name }} has had one holder for over an hour; `deltalock status` names it."

      - alert: DeltalockHoldersDying
        expr: increase(deltalock_object_owner_deaths_total[15m]) > 3
        labels:
          severity: warning
        annotations:
          summary: "Holders of {{ $labels.name }} keep dying inside."

      - alert: DeltalockNoLeader
        expr: >-
          deltalock_object_holders{kind="election"} == 0
          unless deltalock_election_over == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.name }} has no leader."

      - alert: DeltalockQueueStuck
        expr: >-
          deltalock_queue_depth + deltalock_queue_taken + deltalock_queue_drafts >= deltalock_queue_capacity
          and changes(deltalock_object_entries_total[5m]) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.name }} is full, and no message has been sent for 10 minutes."

      - alert: DeltalockMessageKeepsFailing
        expr: deltalock_queue_highest_attempt > 10
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "A message of {{ $labels.name }} has gone back 10 times; `deltalock status` names its receiver."
