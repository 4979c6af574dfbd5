# For `promtool test rules`: each alert fires when it should, and not before or for a look-alike.
rule_files:
  - ../../../docs/alerts.yml

tests:
  - interval: 1m
    input_series:
      - { series: 'deltalock_deadlocks{instance="a"}', values: 0 1x5 }
      - { series: 'deltalock_deadlocks{instance="b"}', values: 0x6 }
    alert_rule_test:
      - { eval_time: 1m, alertname: DeltalockDeadlock }
      - eval_time: 3m
        alertname: DeltalockDeadlock
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: Processes on a wait for each other; `deltalock status` names them.

  - interval: 1m
    input_series:
      - { series: 'up{job="deltalock",instance="a"}', values: 1 0x10 }
      - { series: 'up{job="other",instance="a"}', values: 0x11 }
    alert_rule_test:
      - { eval_time: 4m, alertname: DeltalockDaemonDown }
      - eval_time: 7m
        alertname: DeltalockDaemonDown
        exp_alerts:
          - exp_labels: { job: deltalock, instance: a, severity: warning }
            exp_annotations:
              summary: The daemon on a does not answer. Locks work without it.

  - interval: 1m
    input_series:
      - { series: 'deltalock_health_reason{instance="a",reason="full",severity="error"}', values: 1x20 }
      - { series: 'deltalock_health_reason{instance="a",reason="table-stuck",severity="error"}', values: 0x20 }
      - { series: 'deltalock_health_reason{instance="a",reason="delta-stale",severity="warning"}', values: 1x20 }
      - { series: 'deltalock_health_reason{instance="a",reason="owner-died",severity="note"}', values: 1x20 }
    alert_rule_test:
      - { eval_time: 1m, alertname: DeltalockUnhealthy }
      - { eval_time: 14m, alertname: DeltalockDegraded }
      - eval_time: 16m
        alertname: DeltalockUnhealthy
        exp_alerts:
          - exp_labels: { instance: a, reason: full, severity: critical }
            exp_annotations:
              summary: full on a; `deltalock status` gives the remedy.
      - eval_time: 16m
        alertname: DeltalockDegraded
        exp_alerts:
          - exp_labels: { instance: a, reason: delta-stale, severity: warning }
            exp_annotations:
              summary: delta-stale on a; `deltalock status` gives the remedy.

  - interval: 1m
    input_series:
      - { series: 'deltalock_object_waiters{name="stuck",kind="lock"}', values: 2x20 }
      - { series: 'deltalock_object_entries_total{name="stuck",kind="lock"}', values: 7x20 }
      - { series: 'deltalock_object_waiters{name="busy",kind="lock"}', values: 2x20 }
      - { series: 'deltalock_object_entries_total{name="busy",kind="lock"}', values: 0+50x20 }
      - { series: 'deltalock_object_waiters{name="idle",kind="lock"}', values: 0x20 }
      - { series: 'deltalock_object_entries_total{name="idle",kind="lock"}', values: 7x20 }
      - { series: 'deltalock_object_waiters{name="standby",kind="election"}', values: 1x20 }
      - { series: 'deltalock_object_entries_total{name="standby",kind="election"}', values: 1x20 }
    alert_rule_test:
      - { eval_time: 5m, alertname: DeltalockLockStuck }
      - eval_time: 12m
        alertname: DeltalockLockStuck
        exp_alerts:
          - exp_labels: { name: stuck, kind: lock, severity: warning }
            exp_annotations:
              summary: stuck has had waiters and no new holder for 10 minutes.

  - interval: 1m
    input_series:
      - { series: 'deltalock_object_owner_deaths_total{name="often",kind="lock"}', values: 0+1x20 }
      - { series: 'deltalock_object_owner_deaths_total{name="once",kind="lock"}', values: 9x10 10x10 }
    alert_rule_test:
      - eval_time: 16m
        alertname: DeltalockHoldersDying
        exp_alerts:
          - exp_labels: { name: often, kind: lock, severity: warning }
            exp_annotations:
              summary: Holders of often keep dying inside.

  - interval: 1m
    input_series:
      - { series: 'deltalock_object_holders{name="vacant",kind="election"}', values: 1 0x10 }
      - { series: 'deltalock_election_over{name="vacant",kind="election"}', values: 0x11 }
      - { series: 'deltalock_object_holders{name="finished",kind="election"}', values: 1 0x10 }
      - { series: 'deltalock_election_over{name="finished",kind="election"}', values: 0 1x10 }
      - { series: 'deltalock_object_holders{name="led",kind="election"}', values: 1 1 1 0 1x7 }
      - { series: 'deltalock_object_holders{name="free",kind="lock"}', values: 0x11 }
    alert_rule_test:
      - eval_time: 3m
        alertname: DeltalockNoLeader
        exp_alerts:
          - exp_labels: { name: vacant, kind: election, severity: critical }
            exp_annotations:
              summary: vacant has no leader.

  - interval: 1m
    input_series:
      - { series: 'deltalock_object_held_seconds{name="hung",kind="lock"}', values: 1800+60x70 }
      - { series: 'deltalock_object_held_seconds{name="leader",kind="election"}', values: 9000+60x70 }
      - { series: 'deltalock_object_holders{name="no-daemon",kind="lock"}', values: 1x70 }
      - { series: 'deltalock_object_entries_total{name="no-daemon",kind="lock"}', values: 7x70 }
      - { series: 'deltalock_object_holders{name="busy",kind="lock"}', values: 1x70 }
      - { series: 'deltalock_object_entries_total{name="busy",kind="lock"}', values: 0+50x70 }
      - { series: 'deltalock_object_holders{name="read",kind="lock"}', values: 2x70 }
      - { series: 'deltalock_object_readers{name="read",kind="lock"}', values: 2x70 }
      - { series: 'deltalock_object_entries_total{name="read",kind="lock"}', values: 7x70 }
    alert_rule_test:
      - { eval_time: 29m, alertname: DeltalockHeldTooLong }
      - eval_time: 65m
        alertname: DeltalockHeldTooLong
        exp_alerts:
          - exp_labels: { name: hung, kind: lock, severity: warning }
            exp_annotations:
              summary: hung has had one holder for over an hour; `deltalock status` names it.
          - exp_labels: { name: no-daemon, kind: lock, severity: warning }
            exp_annotations:
              summary: no-daemon has had one holder for over an hour; `deltalock status` names it.

  - interval: 1m
    input_series:
      - { series: 'deltalock_queue_capacity{name="stuck",kind="queue"}', values: 4x20 }
      - { series: 'deltalock_queue_depth{name="stuck",kind="queue"}', values: 3x20 }
      - { series: 'deltalock_queue_taken{name="stuck",kind="queue"}', values: 1x20 }
      - { series: 'deltalock_queue_drafts{name="stuck",kind="queue"}', values: 0x20 }
      - { series: 'deltalock_object_entries_total{name="stuck",kind="queue"}', values: 7x20 }
      - { series: 'deltalock_queue_highest_attempt{name="stuck",kind="queue"}', values: 1+5x20 }
      - { series: 'deltalock_queue_capacity{name="busy",kind="queue"}', values: 4x20 }
      - { series: 'deltalock_queue_depth{name="busy",kind="queue"}', values: 3x20 }
      - { series: 'deltalock_queue_taken{name="busy",kind="queue"}', values: 1x20 }
      - { series: 'deltalock_queue_drafts{name="busy",kind="queue"}', values: 0x20 }
      - { series: 'deltalock_object_entries_total{name="busy",kind="queue"}', values: 0+50x20 }
      - { series: 'deltalock_queue_highest_attempt{name="busy",kind="queue"}', values: 2x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: DeltalockQueueStuck
        exp_alerts:
          - exp_labels: { name: stuck, kind: queue, severity: warning }
            exp_annotations:
              summary: stuck is full, and no message has been sent for 10 minutes.
      - eval_time: 15m
        alertname: DeltalockMessageKeepsFailing
        exp_alerts:
          - exp_labels: { name: stuck, kind: queue, severity: warning }
            exp_annotations:
              summary: A message of stuck has gone back 10 times; `deltalock status` names its receiver.
