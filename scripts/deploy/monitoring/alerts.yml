# The manual says what to do about each alert, in operations/alerts.md. alerts_test.yml tests these rules.
groups:
  - name: authd
    rules:
      # This assumes that the job's name holds "authd".
      - alert: AuthdNodeDown
        expr: up{job=~".*authd.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"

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
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach a voter, so the cluster survives fewer failures"

      - alert: AuthdOneFailureFromLostQuorum
        expr: authd_raft_voters_reachable == floor(authd_raft_voters / 2) + 1 and authd_raft_voters > 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches only {{ $value }} voters, so one more failure loses the quorum"

      - alert: AuthdMixedReleases
        expr: count by (job) (count by (job, version) (authd_build_info)) > 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The nodes of {{ $labels.job }} have run {{ $value }} different releases for an hour"

      # This also finds an old member that is stopped, or is not scraped.
      - alert: AuthdFeatureLevelBehind
        expr: authd_cluster_feature_level < authd_feature_level
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is in a cluster at feature level {{ $value }}, so it refuses newer features"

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

      - alert: AuthdSecondaryStale
        expr: authd_health_check_failing{check=~"primary_unreachable|behind_primary"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not get the changes of its primary, so its policy is stale"

      - alert: AuthdPrimarySuperseded
        expr: authd_health_check_failing{check="primary_superseded"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is in a primary that another has replaced, so changes made here will be lost"

      - alert: AuthdWrongPolicy
        expr: authd_health_check_failing{check=~"policy_differs|snapshot_install"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not have the cluster's policy: its check {{ $labels.check }} fails"

      - alert: AuthdHealthWarning
        expr: authd_health_check_failing{check=~"clock_skew|encryption|snapshot_save"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} fails its check {{ $labels.check }}"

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

      - alert: AuthdAuditSinkFailing
        expr: authd_audit_sink_failing == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Audit device {{ $labels.device }} on {{ $labels.instance }} cannot deliver its entries"

      - alert: AuthdAuditEntriesSetAside
        expr: authd_audit_set_aside_entries > 0
        labels: {severity: warning}
        annotations:
          summary: "Audit device {{ $labels.device }} on {{ $labels.instance }} holds {{ $value }} entries that its sink refused"

      # A loss that is found at the start is in the first sample, where increase() does not see it.
      - alert: AuthdAuditLoss
        expr: |
          increase(authd_audit_dropped_total[5m]) > 0
          or (authd_audit_dropped_total > 0 and on (job, instance) time() - process_start_time_seconds < 600)
        labels: {severity: critical}
        annotations:
          summary: "Audit device {{ $labels.device }} on {{ $labels.instance }} is missing entries"

      # authd renews an ACME certificate with a third of its lifetime left, which may be less than 14 days.
      - alert: AuthdCertificateExpiring
        expr: |
          0 < authd_certificate_expiry_timestamp_seconds - time() < 14 * 86400
          unless authd_certificate_expiry_timestamp_seconds{use="acme"} - time()
            > (authd_certificate_expiry_timestamp_seconds - authd_certificate_start_timestamp_seconds) / 4
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The certificate for {{ $labels.subject }} ({{ $labels.use }} {{ $labels.name }}) on {{ $labels.instance }} expires in {{ $value | humanizeDuration }}"

      - alert: AuthdCertificateExpired
        expr: authd_certificate_expiry_timestamp_seconds <= time()
        labels: {severity: critical}
        annotations:
          summary: "The certificate for {{ $labels.subject }} ({{ $labels.use }} {{ $labels.name }}) on {{ $labels.instance }} has expired"

      - alert: AuthdCertificateMissing
        expr: authd_acme_missing_certificates > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no certificate for {{ $value }} of its ACME hosts"
