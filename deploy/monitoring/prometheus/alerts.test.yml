# For `promtool test rules`: each alert fires for a node that is sick, and not for one that is well.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="neap",instance="sick"}', values: 0x40 }
      - { series: 'up{job="neap",instance="well"}', values: 1x40 }
      - { series: 'neap_applied_age_seconds{instance="sick"}', values: 0+60x40 }
      - { series: 'neap_applied_age_seconds{instance="well"}', values: 1x40 }
      - { series: 'neap_out_of_space{instance="sick"}', values: 1x40 }
      - { series: 'neap_out_of_space{instance="well"}', values: 0x40 }
      - { series: 'neap_disk_free_bytes{instance="sick"}', values: 1000-10x40 }
      - { series: 'neap_disk_free_bytes{instance="well"}', values: 1000-1x40 }
      - { series: 'neap_elections_total{instance="sick"}', values: 0+1x40 }
      - { series: 'neap_elections_total{instance="well"}', values: 2x40 }
      - { series: 'neap_replica_lag_entries{member="sick"}', values: 20000x40 }
      - { series: 'neap_replica_lag_entries{member="well"}', values: 3x40 }
      - { series: 'neap_wal_sync_duration_seconds_bucket{instance="sick",le="0.1"}', values: 0+50x40 }
      - { series: 'neap_wal_sync_duration_seconds_bucket{instance="well",le="0.1"}', values: 0+100x40 }
      - { series: 'neap_wal_sync_duration_seconds_bucket{instance="sick",le="0.25"}', values: 0+100x40 }
      - { series: 'neap_wal_sync_duration_seconds_bucket{instance="well",le="0.25"}', values: 0+100x40 }
      - { series: 'neap_wal_sync_duration_seconds_bucket{instance="sick",le="+Inf"}', values: 0+100x40 }
      - { series: 'neap_wal_sync_duration_seconds_bucket{instance="well",le="+Inf"}', values: 0+100x40 }
      - { series: 'neap_clock_skew_seconds{instance="sick"}', values: -5x40 }
      - { series: 'neap_clock_skew_seconds{instance="well"}', values: 0x40 }
      - { series: 'neap_watermark_age_seconds{instance="sick"}', values: 600+60x40 }
      - { series: 'neap_watermark_age_seconds{instance="well"}', values: 601x40 }
      - { series: 'neap_history_seconds{instance="sick"}', values: 600x40 }
      - { series: 'neap_history_seconds{instance="well"}', values: 600x40 }
      - { series: 'neap_sick{instance="sick"}', values: 1x40 }
      - { series: 'neap_sick{instance="well"}', values: 0x40 }
      - { series: 'neap_behind{instance="sick"}', values: 1x40 }
      - { series: 'neap_behind{instance="well"}', values: 0x40 }
      - { series: 'neap_timestamps_ahead_seconds{instance="sick"}', values: 3600x40 }
      - { series: 'neap_timestamps_ahead_seconds{instance="well"}', values: 0x40 }
      - { series: 'neap_certificate_left_seconds{instance="sick"}', values: 86400x40 }
      - { series: 'neap_certificate_left_seconds{instance="well"}', values: 31536000x40 }
      - { series: 'neap_renewal_refused{instance="sick"}', values: 1x40 }
      - { series: 'neap_renewal_refused{instance="well"}', values: 0x40 }
      - { series: 'neap_feed_lag_seconds{instance="sick",feed="slow"}', values: 50000x40 }
      - { series: 'neap_feed_lag_seconds{instance="sick",feed="lost"}', values: 90000x40 }
      - { series: 'neap_feed_lag_seconds{instance="well",feed="quick"}', values: 1x40 }
      - { series: 'neap_feed_keep_seconds{instance="sick",feed="slow"}', values: 86400x40 }
      - { series: 'neap_feed_keep_seconds{instance="sick",feed="lost"}', values: 86400x40 }
      - { series: 'neap_feed_keep_seconds{instance="well",feed="quick"}', values: 86400x40 }
      - { series: 'neap_feed_expired{instance="sick",feed="slow"}', values: 0x40 }
      - { series: 'neap_feed_expired{instance="sick",feed="lost"}', values: 1x40 }
      - { series: 'neap_feed_expired{instance="well",feed="quick"}', values: 0x40 }
    promql_expr_test:
      - expr: count by (instance, member) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{instance="sick"}', value: 15 }
          - { labels: '{member="sick"}', value: 1 }
