groups:
  - name: neap
    rules:
      - alert: NeapNodeDown
        expr: up{job="neap"} == 0
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} does not answer." }
      - alert: NeapNotApplying
        expr: neap_applied_age_seconds > 10
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} applies nothing: it is cut off, or the cluster has no quorum." }
      - alert: NeapNodeSick
        expr: neap_sick == 1
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} answers, but cannot sync or apply; see `neap status`." }
      - alert: NeapNodeBehind
        expr: neap_behind == 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} does not keep up; check its link and its disk." }
      - alert: NeapOutOfSpace
        expr: neap_out_of_space == 1
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} is out of space, so new values are refused." }
      - alert: NeapDiskFilling
        expr: predict_linear(neap_disk_free_bytes[30m], 4 * 3600) < 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "The disk of {{ $labels.instance }} will be full within four hours." }
      - alert: NeapFrequentElections
        expr: increase(neap_elections_total[15m]) > 3
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has seen more than three elections in 15 minutes." }
      - alert: NeapReplicaBehind
        expr: neap_replica_lag_entries > 10000
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Node {{ $labels.member }} is far behind the leader." }
      - alert: NeapSlowDisk
        expr: histogram_quantile(0.99, rate(neap_wal_sync_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Syncing the log takes over 100 ms on {{ $labels.instance }}." }
      - alert: NeapClockSkew
        expr: abs(neap_clock_skew_seconds) > 2
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The clock of {{ $labels.instance }} is wrong." }
      - alert: NeapWatermarkHeldBack
        expr: neap_watermark_age_seconds > neap_history_seconds + 900
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Collection is held back; see `neap txn list` and `neap feed list`." }
      - alert: NeapTimestampsAhead
        expr: neap_timestamps_ahead_seconds > 60
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Timestamps are ahead of the clocks, so TTLs and the watermark run a tenth slower." }
      - alert: NeapCertificateEnding
        expr: neap_certificate_left_seconds < 30 * 86400
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The certificate of {{ $labels.instance }} ends within 30 days." }
      - alert: NeapRenewalRefused
        expr: neap_renewal_refused == 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} keeps its earlier TLS files or root token; see `neap status`." }
      - alert: NeapFeedLagging
        expr: neap_feed_lag_seconds > neap_feed_keep_seconds / 2 and neap_feed_expired == 0
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "Feed {{ $labels.feed }} is over halfway to expiring; check its consumer." }
      - alert: NeapFeedExpired
        expr: neap_feed_expired == 1
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "Feed {{ $labels.feed }} has expired, so its consumer has missed commits; see `neap status`." }
