groups:
  - name: authd
    rules:
      - alert: AuthdNoQuorum
        expr: authd_raft_has_quorum == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no leader, so it refuses changes and strict quotas answer 503"

      - alert: AuthdNotReady
        expr: authd_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot serve"

      - alert: AuthdVoterUnreachable
        expr: authd_health_check_failing{check="voter_unreachable"} == 1
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach a voter, so the cluster survives fewer failures"

      - alert: AuthdSplitCluster
        expr: authd_health_check_failing{check="peer_in_other_cluster"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has a peer that belongs to another cluster, so each limit is admitted more than once"

      - alert: AuthdTooFewMembers
        expr: authd_health_check_failing{check="too_few_members"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is in a cluster with fewer members than bootstrap_expect"

      - alert: AuthdRootTokensDiffer
        expr: authd_health_check_failing{check="root_tokens_differ"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has another root token than some members, so admin tokens work on only some nodes"

      - alert: AuthdOnShare
        expr: rate(authd_ledger_share_seconds_total[5m]) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is often in degraded mode: the leader is unreachable, so it enforces its share of each limit"

      - alert: AuthdFrequentElections
        expr: changes(authd_raft_term[15m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has seen {{ $value }} elections in 15 minutes"

      - alert: AuthdReplicationStalled
        expr: authd_health_check_failing{check="replication_stalled"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} hears from the leader but applies nothing, so its policy is stale"

      - alert: AuthdSlowDisk
        expr: authd_health_check_failing{check="slow_disk"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} is slow or has stalled"

      - alert: AuthdCheckpointLag
        expr: authd_ledger_checkpoint_lag_seconds > 0.25
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} replicates quota counters slowly; it stops granting tokens at a lag of 500 ms"

      - alert: AuthdKeysOverflow
        expr: increase(authd_ledger_overflows_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has reached max_keys, so new clients share one bucket"

      - alert: AuthdOverloaded
        expr: rate(authd_concurrent_requests_limit_reached_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses requests because it is overloaded"

      - alert: AuthdBackendDown
        expr: authd_backend_servers{state="up"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no healthy server for backend {{ $labels.backend }}"

      - alert: AuthdBackendErrors
        expr: sum by (job, backend) (rate(authd_backend_request_errors_total[5m])) / sum by (job, backend) (rate(authd_backend_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} fails {{ $value | humanizePercentage }} of its requests"

      - alert: AuthdLeasesNearlyFull
        expr: max by (job, name) (authd_quota_leases_in_use / authd_quota_leases_max) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The lease-count quota {{ $labels.name }} is {{ $value | humanizePercentage }} full"

      - alert: AuthdAuditBacklog
        expr: authd_audit_backlog_bytes / authd_audit_spool_limit_bytes > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The spool of audit device {{ $labels.device }} on {{ $labels.instance }} is {{ $value | humanizePercentage }} full"

      - alert: AuthdAuditLoss
        expr: increase(authd_audit_dropped_total[5m]) + increase(authd_audit_rejected_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Audit device {{ $labels.device }} on {{ $labels.instance }} is missing entries"
