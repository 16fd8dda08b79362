# Run with: promtool test rules alerts_test.yml
# Each series has one sample a minute. "0x9 1x30" is 0 until minute 9, and then 1.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: "AuthdNodeDown: a node dies at minute 10"
    interval: 1m
    input_series:
      - {series: 'up{job="authd",instance="n1"}', values: 1x9 0x30}
      - {series: 'up{job="other",instance="db"}', values: 0x40}
    alert_rule_test:
      - {alertname: AuthdNodeDown, eval_time: 9m, exp_alerts: []}
      - {alertname: AuthdNodeDown, eval_time: 11m, exp_alerts: []}
      - alertname: AuthdNodeDown
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1}
            exp_annotations: {summary: "n1 cannot be scraped"}

  - name: "AuthdNoQuorum: an election, and later a lasting loss"
    interval: 1m
    input_series:
      - {series: 'authd_raft_has_quorum{job="authd",instance="n1"}', values: 1 0 1x7 0x30}
    alert_rule_test:
      - {alertname: AuthdNoQuorum, eval_time: 1m, exp_alerts: []}
      - {alertname: AuthdNoQuorum, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdNoQuorum
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: authd, instance: n1}
            exp_annotations: {summary: "n1 has no leader, so it refuses changes and strict quotas answer 503"}

  - name: "AuthdNotReady: a start, and later a lasting fault"
    interval: 1m
    input_series:
      - {series: 'authd_ready{job="authd",instance="n1"}', values: 0 0 1x7 0x30}
    alert_rule_test:
      - {alertname: AuthdNotReady, eval_time: 1m, exp_alerts: []}
      - {alertname: AuthdNotReady, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdNotReady
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, job: authd, instance: n1}
            exp_annotations: {summary: "n1 cannot serve"}

  - name: "AuthdVoterUnreachable: the check fails from minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="voter_unreachable"}', values: 0x9 1x30}
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="member_policy_differs"}', values: 1x40}
    alert_rule_test:
      - {alertname: AuthdVoterUnreachable, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdVoterUnreachable
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1, check: voter_unreachable}
            exp_annotations: {summary: "n1 cannot reach a voter, so the cluster survives fewer failures"}

  - name: "AuthdSplitCluster: the check fails from minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="peer_in_other_cluster"}', values: 0x9 1x30}
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="member_policy_differs"}', values: 1x40}
    alert_rule_test:
      - {alertname: AuthdSplitCluster, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdSplitCluster
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: authd, instance: n1, check: peer_in_other_cluster}
            exp_annotations: {summary: "n1 has a peer that belongs to another cluster, so each limit is admitted more than once"}

  - name: "AuthdTooFewMembers: the check fails from minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="too_few_members"}', values: 0x9 1x30}
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="member_policy_differs"}', values: 1x40}
    alert_rule_test:
      - {alertname: AuthdTooFewMembers, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdTooFewMembers
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1, check: too_few_members}
            exp_annotations: {summary: "n1 is in a cluster with fewer members than bootstrap_expect"}

  - name: "AuthdRootTokensDiffer: the check fails from minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="root_tokens_differ"}', values: 0x9 1x30}
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="member_policy_differs"}', values: 1x40}
    alert_rule_test:
      - {alertname: AuthdRootTokensDiffer, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdRootTokensDiffer
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1, check: root_tokens_differ}
            exp_annotations: {summary: "n1 has another root token than some members, so admin tokens work on only some nodes"}

  - name: "AuthdReplicationStalled: the check fails from minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="replication_stalled"}', values: 0x9 1x30}
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="member_policy_differs"}', values: 1x40}
    alert_rule_test:
      - {alertname: AuthdReplicationStalled, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdReplicationStalled
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: authd, instance: n1, check: replication_stalled}
            exp_annotations: {summary: "n1 hears from the leader but applies nothing, so its policy is stale"}

  - name: "AuthdSecondaryStale: the check fails from minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="primary_unreachable"}', values: 0x9 1x30}
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="member_policy_differs"}', values: 1x40}
    alert_rule_test:
      - {alertname: AuthdSecondaryStale, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdSecondaryStale
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1, check: primary_unreachable}
            exp_annotations: {summary: "n1 does not get the changes of its primary, so its policy is stale"}

  - name: "AuthdPrimarySuperseded: the check fails from minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="primary_superseded"}', values: 0x9 1x30}
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="member_policy_differs"}', values: 1x40}
    alert_rule_test:
      - {alertname: AuthdPrimarySuperseded, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdPrimarySuperseded
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: authd, instance: n1, check: primary_superseded}
            exp_annotations: {summary: "n1 is in a primary that another has replaced, so changes made here will be lost"}

  - name: "AuthdWrongPolicy: the check fails from minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="policy_differs"}', values: 0x9 1x30}
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="member_policy_differs"}', values: 1x40}
    alert_rule_test:
      - {alertname: AuthdWrongPolicy, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdWrongPolicy
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: authd, instance: n1, check: policy_differs}
            exp_annotations: {summary: "n1 does not have the cluster's policy: its check policy_differs fails"}

  - name: "AuthdHealthWarning: the check fails from minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="clock_skew"}', values: 0x9 1x30}
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="member_policy_differs"}', values: 1x40}
    alert_rule_test:
      - {alertname: AuthdHealthWarning, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdHealthWarning
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1, check: clock_skew}
            exp_annotations: {summary: "n1 fails its check clock_skew"}

  - name: "AuthdSlowDisk: the check fails from minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="slow_disk"}', values: 0x9 1x30}
      - {series: 'authd_health_check_failing{job="authd",instance="n1",check="member_policy_differs"}', values: 1x40}
    alert_rule_test:
      - {alertname: AuthdSlowDisk, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdSlowDisk
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1, check: slow_disk}
            exp_annotations: {summary: "The disk of n1 is slow or has stalled"}

  - name: "AuthdOneFailureFromLostQuorum: five voters lose one and then another, beside nodes that run alone"
    interval: 1m
    input_series:
      - {series: 'authd_raft_voters{job="authd",instance="n1"}', values: 5x40}
      - {series: 'authd_raft_voters_reachable{job="authd",instance="n1"}', values: 5 4x8 3x30}
      - {series: 'authd_raft_voters{job="authd",instance="one"}', values: 1x40}
      - {series: 'authd_raft_voters_reachable{job="authd",instance="one"}', values: 1x40}
      - {series: 'authd_raft_voters{job="authd",instance="standalone"}', values: 0x40}
      - {series: 'authd_raft_voters_reachable{job="authd",instance="standalone"}', values: 0x40}
    alert_rule_test:
      - {alertname: AuthdOneFailureFromLostQuorum, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdOneFailureFromLostQuorum
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, job: authd, instance: n1}
            exp_annotations: {summary: "n1 reaches only 3 voters, so one more failure loses the quorum"}

  - name: "AuthdOneFailureFromLostQuorum: three voters lose one"
    interval: 1m
    input_series:
      - {series: 'authd_raft_voters{job="authd",instance="n1"}', values: 3x40}
      - {series: 'authd_raft_voters_reachable{job="authd",instance="n1"}', values: 3x9 2x30}
    alert_rule_test:
      - {alertname: AuthdOneFailureFromLostQuorum, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdOneFailureFromLostQuorum
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, job: authd, instance: n1}
            exp_annotations: {summary: "n1 reaches only 2 voters, so one more failure loses the quorum"}

  - name: "AuthdMixedReleases: an upgrade stops half way, beside a cluster of one release"
    interval: 1m
    input_series:
      - {series: 'authd_build_info{job="authd",instance="n1",version="0.2.0"}', values: 1x70}
      - {series: 'authd_build_info{job="authd",instance="n2",version="0.1.0"}', values: 1x70}
      - {series: 'authd_build_info{job="other",instance="a",version="0.1.0"}', values: 1x70}
      - {series: 'authd_build_info{job="other",instance="b",version="0.1.0"}', values: 1x70}
    alert_rule_test:
      - {alertname: AuthdMixedReleases, eval_time: 30m, exp_alerts: []}
      - alertname: AuthdMixedReleases
        eval_time: 61m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd}
            exp_annotations: {summary: "The nodes of authd have run 2 different releases for an hour"}

  - name: "AuthdFeatureLevelBehind: one cluster stays at level 1, and another rises"
    interval: 1m
    input_series:
      - {series: 'authd_feature_level{job="authd",instance="n1"}', values: 2x70}
      - {series: 'authd_cluster_feature_level{job="authd",instance="n1"}', values: 1x70}
      - {series: 'authd_feature_level{job="authd",instance="n2"}', values: 2x70}
      - {series: 'authd_cluster_feature_level{job="authd",instance="n2"}', values: 1x9 2x60}
    alert_rule_test:
      - {alertname: AuthdFeatureLevelBehind, eval_time: 30m, exp_alerts: []}
      - alertname: AuthdFeatureLevelBehind
        eval_time: 61m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1}
            exp_annotations: {summary: "n1 is in a cluster at feature level 1, so it refuses newer features"}

  - name: "AuthdOnShare: one second in degraded mode, and later half of the time"
    interval: 1m
    input_series:
      - {series: 'authd_ledger_share_seconds_total{job="authd",instance="n1"}', values: 0 1x8 1+30x30}
    alert_rule_test:
      - {alertname: AuthdOnShare, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdOnShare
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1}
            exp_annotations: {summary: "n1 is often in degraded mode: the leader is unreachable, so it enforces its share of each limit"}

  - name: "AuthdFrequentElections: one election, and later one a minute"
    interval: 1m
    input_series:
      - {series: 'authd_raft_term{job="authd",instance="n1"}', values: 1 2x18 3+1x20}
    alert_rule_test:
      - {alertname: AuthdFrequentElections, eval_time: 19m, exp_alerts: []}
      - alertname: AuthdFrequentElections
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1}
            exp_annotations: {summary: "n1 has seen 6 elections in 15 minutes"}

  - name: "AuthdCheckpointLag: the lag grows at minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_ledger_checkpoint_lag_seconds{job="authd",instance="n1"}', values: 0.05x9 0.4x30}
    alert_rule_test:
      - {alertname: AuthdCheckpointLag, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdCheckpointLag
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1}
            exp_annotations: {summary: "n1 replicates quota counters slowly; it stops granting tokens at a lag of 500 ms"}

  - name: "AuthdKeysOverflow: old overflows, and later new ones"
    interval: 1m
    input_series:
      - {series: 'authd_ledger_overflows_total{job="authd",instance="n1"}', values: 7x9 8+1x30}
    alert_rule_test:
      - {alertname: AuthdKeysOverflow, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdKeysOverflow
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1}
            exp_annotations: {summary: "n1 has reached max_keys, so new clients share one bucket"}

  - name: "AuthdOverloaded: old refusals, and later new ones"
    interval: 1m
    input_series:
      - {series: 'authd_concurrent_requests_limit_reached_total{job="authd",instance="n1"}', values: 7x9 8+60x30}
    alert_rule_test:
      - {alertname: AuthdOverloaded, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdOverloaded
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1}
            exp_annotations: {summary: "n1 refuses requests because it is overloaded"}

  - name: "AuthdBackendDown: the last server fails at minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_backend_servers{job="authd",instance="n1",backend="api",state="up"}', values: 1x9 0x30}
      - {series: 'authd_backend_servers{job="authd",instance="n1",backend="api",state="down"}', values: 0x9 1x30}
    alert_rule_test:
      - {alertname: AuthdBackendDown, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdBackendDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: authd, instance: n1, backend: api, state: up}
            exp_annotations: {summary: "n1 has no healthy server for backend api"}

  - name: "AuthdBackendErrors: 1% of requests fail, and later 10%"
    interval: 1m
    input_series:
      - {series: 'authd_backend_requests_total{job="authd",instance="n1",backend="api",code="2xx"}', values: 0+100x50}
      - {series: 'authd_backend_request_errors_total{job="authd",instance="n1",backend="api"}', values: 0+1x19 29+10x30}
    alert_rule_test:
      - {alertname: AuthdBackendErrors, eval_time: 19m, exp_alerts: []}
      - alertname: AuthdBackendErrors
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, backend: api}
            exp_annotations: {summary: "api fails 10% of its requests"}

  - name: "AuthdLeasesNearlyFull: half full, and later 95%"
    interval: 1m
    input_series:
      - {series: 'authd_quota_leases_in_use{job="authd",instance="n1",name="keys",type="lease-count"}', values: 50x19 95x30}
      - {series: 'authd_quota_leases_max{job="authd",instance="n1",name="keys",type="lease-count"}', values: 100x50}
    alert_rule_test:
      - {alertname: AuthdLeasesNearlyFull, eval_time: 19m, exp_alerts: []}
      - alertname: AuthdLeasesNearlyFull
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, name: keys}
            exp_annotations: {summary: "The lease-count quota keys is 95% full"}

  - name: "AuthdAuditBacklog: the spool fills at minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_audit_backlog_bytes{job="authd",instance="n1",device="siem"}', values: 10x9 75x30}
      - {series: 'authd_audit_spool_limit_bytes{job="authd",instance="n1",device="siem"}', values: 100x40}
    alert_rule_test:
      - {alertname: AuthdAuditBacklog, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdAuditBacklog
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1, device: siem}
            exp_annotations: {summary: "The spool of audit device siem on n1 is 75% full"}

  - name: "AuthdAuditSinkFailing: one failed attempt, and later an outage"
    interval: 1m
    input_series:
      - {series: 'authd_audit_sink_failing{job="authd",instance="n1",device="siem"}', values: 0 1 0x7 1x30}
    alert_rule_test:
      - {alertname: AuthdAuditSinkFailing, eval_time: 1m, exp_alerts: []}
      - {alertname: AuthdAuditSinkFailing, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdAuditSinkFailing
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1, device: siem}
            exp_annotations: {summary: "Audit device siem on n1 cannot deliver its entries"}

  - name: "AuthdAuditEntriesSetAside: the sink refuses entries at minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_audit_set_aside_entries{job="authd",instance="n1",device="siem"}', values: 0x9 3x30}
    alert_rule_test:
      - {alertname: AuthdAuditEntriesSetAside, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdAuditEntriesSetAside
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1, device: siem}
            exp_annotations: {summary: "Audit device siem on n1 holds 3 entries that its sink refused"}

  - name: "AuthdAuditLoss: an old loss, and later a new one"
    interval: 1m
    input_series:
      - {series: 'authd_audit_dropped_total{job="authd",instance="n1",device="siem"}', values: 4x19 9x20}
      - {series: 'process_start_time_seconds{job="authd",instance="n1"}', values: 0x40}
    alert_rule_test:
      - {alertname: AuthdAuditLoss, eval_time: 19m, exp_alerts: []}
      - alertname: AuthdAuditLoss
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: critical, job: authd, instance: n1, device: siem}
            exp_annotations: {summary: "Audit device siem on n1 is missing entries"}

  - name: "AuthdAuditLoss: a node starts at minute 10 with a damaged spool"
    interval: 1m
    input_series:
      - {series: 'authd_audit_dropped_total{job="authd",instance="n1",device="siem"}', values: _x10 25x30}
      - {series: 'process_start_time_seconds{job="authd",instance="n1"}', values: _x10 600x30}
    alert_rule_test:
      - {alertname: AuthdAuditLoss, eval_time: 30m, exp_alerts: []}
      - alertname: AuthdAuditLoss
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, job: authd, instance: n1, device: siem}
            exp_annotations: {summary: "Audit device siem on n1 is missing entries"}

  - name: "AuthdCertificateExpiring: a file has 14 days left at minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_certificate_expiry_timestamp_seconds{job="authd",instance="n1",use="listener",name="public",subject="a.test"}', values: 1210200x40}
      - {series: 'authd_certificate_start_timestamp_seconds{job="authd",instance="n1",use="listener",name="public",subject="a.test"}', values: 0x40}
    alert_rule_test:
      - {alertname: AuthdCertificateExpiring, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1, use: listener, name: public, subject: a.test}
            exp_annotations: {summary: "The certificate for a.test (listener public) on n1 expires in 13d 23h 50m 0s"}

  - name: "AuthdCertificateExpiring: an ACME certificate of 40 minutes is not renewed"
    interval: 1m
    input_series:
      - {series: 'authd_certificate_expiry_timestamp_seconds{job="authd",instance="n1",use="acme",name="public",subject="a.test"}', values: 2400x50}
      - {series: 'authd_certificate_start_timestamp_seconds{job="authd",instance="n1",use="acme",name="public",subject="a.test"}', values: 0x50}
    alert_rule_test:
      - {alertname: AuthdCertificateExpiring, eval_time: 28m, exp_alerts: []}
      - {alertname: AuthdCertificateExpiring, eval_time: 41m, exp_alerts: []}
      - alertname: AuthdCertificateExpiring
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1, use: acme, name: public, subject: a.test}
            exp_annotations: {summary: "The certificate for a.test (acme public) on n1 expires in 5m 0s"}

  - name: "AuthdCertificateExpired: a certificate expires at minute 10"
    interval: 1m
    input_series:
      - {series: 'authd_certificate_expiry_timestamp_seconds{job="authd",instance="n1",use="listener",name="public",subject="a.test"}', values: 600x40}
    alert_rule_test:
      - {alertname: AuthdCertificateExpired, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdCertificateExpired
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, job: authd, instance: n1, use: listener, name: public, subject: a.test}
            exp_annotations: {summary: "The certificate for a.test (listener public) on n1 has expired"}

  - name: "AuthdCertificateMissing: a first order, and later a host that gets none"
    interval: 1m
    input_series:
      - {series: 'authd_acme_missing_certificates{job="authd",instance="n1"}', values: 2 2 0x7 1x30}
    alert_rule_test:
      - {alertname: AuthdCertificateMissing, eval_time: 1m, exp_alerts: []}
      - {alertname: AuthdCertificateMissing, eval_time: 9m, exp_alerts: []}
      - alertname: AuthdCertificateMissing
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning, job: authd, instance: n1}
            exp_annotations: {summary: "n1 has no certificate for 1 of its ACME hosts"}
