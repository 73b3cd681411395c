rule_files: [../../deploy/alerts.yml]
tests:
  - name: Brief hiccups wake nobody
    interval: 1m
    input_series:
      - {series: 'up{job="booktape"}', values: 1x90}
      - {series: 'booktape_start_time_seconds{job="booktape"}', values: 5x90}
      - {series: 'booktape_healthy{job="booktape"}', values: 1x90}
      - {series: 'booktape_reload_refused{job="booktape"}', values: 0x90}
      - {series: 'booktape_lost_frames_total{job="booktape"}', values: 0x90}
      - {series: 'booktape_journal_failing{job="booktape"}', values: 0x90}
      - {series: 'booktape_queue_bytes{job="booktape"}', values: 10x90}
      - {series: 'booktape_queue_limit_bytes{job="booktape"}', values: 1000x90}
      - {series: 'booktape_disk_free_bytes{job="booktape"}', values: 1000000-1x90}
      - {series: 'booktape_disk_min_free_bytes{job="booktape"}', values: 1000x90}
      - {series: 'booktape_disk_free_inodes{job="booktape"}', values: 9000000-10x90}
      - {series: 'booktape_build_backlog{job="booktape"}', values: 1x90}
      - {series: 'booktape_build_failures_total{job="booktape"}', values: 1x90}
      - {series: 'booktape_connection_up{job="booktape"}', values: 1x80 0 1x9}
      - {series: 'booktape_ban_seconds{job="booktape"}', values: 0x90}
      - {series: 'booktape_book_in_sync{job="booktape"}', values: 1x88 0 0}
      - {series: 'booktape_book_partial{job="booktape"}', values: 0x90}
      - {series: 'booktape_gaps_total{job="booktape"}', values: 1x60 2x30}
      - {series: 'booktape_channel_stalled{job="booktape"}', values: 0x70 1x20}
      - {series: 'booktape_feed_lag_seconds{job="booktape"}', values: 0.1x90}
      - {series: 'booktape_late_seconds{job="booktape"}', values: 0x89 1.2}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 90m
        exp_samples: []

  - name: Every rule fires on its fault
    interval: 1m
    input_series:
      - {series: 'up{job="booktape"}', values: 0x90}
      - {series: 'booktape_start_time_seconds{job="booktape"}', values: 5+60x90}
      - {series: 'booktape_healthy{job="booktape"}', values: 0x90}
      - {series: 'booktape_reload_refused{job="booktape"}', values: 1x90}
      - {series: 'booktape_lost_frames_total{job="booktape"}', values: 0+5x90}
      - {series: 'booktape_journal_failing{job="booktape"}', values: 0x90}
      - {series: 'booktape_queue_bytes{job="booktape"}', values: 600x90}
      - {series: 'booktape_queue_limit_bytes{job="booktape"}', values: 1000x90}
      - {series: 'booktape_disk_free_bytes{job="booktape"}', values: 1200-10x90}
      - {series: 'booktape_disk_min_free_bytes{job="booktape"}', values: 1000x90}
      - {series: 'booktape_build_backlog{job="booktape"}', values: 3x90}
      - {series: 'booktape_connection_up{job="booktape"}', values: 0x90}
      - {series: 'booktape_ban_seconds{job="booktape"}', values: 60x90}
      - {series: 'booktape_book_in_sync{job="booktape"}', values: 0x90}
      - {series: 'booktape_gaps_total{job="booktape"}', values: 0+1x90}
      - {series: 'booktape_channel_stalled{job="booktape"}', values: 1x90}
      - {series: 'booktape_feed_lag_seconds{job="booktape"}', values: -5x90}
      - {series: 'booktape_late_seconds{job="booktape"}', values: 4x90}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 90m
        exp_samples:
          - {labels: '{alertname="BooktapeDown"}', value: 1}
          - {labels: '{alertname="BooktapeRestarting"}', value: 1}
          - {labels: '{alertname="BooktapeUnhealthy"}', value: 1}
          - {labels: '{alertname="BooktapeLosingFrames"}', value: 1}
          - {labels: '{alertname="BooktapeJournalFailing"}', value: 1}
          - {labels: '{alertname="BooktapeDiskLow"}', value: 1}
          - {labels: '{alertname="BooktapeDiskFilling"}', value: 1}
          - {labels: '{alertname="BooktapeBuildsBehind"}', value: 1}
          - {labels: '{alertname="BooktapeDisconnected"}', value: 1}
          - {labels: '{alertname="BooktapeBanned"}', value: 1}
          - {labels: '{alertname="BooktapeBookOutOfSync"}', value: 1}
          - {labels: '{alertname="BooktapeFrequentGaps"}', value: 1}
          - {labels: '{alertname="BooktapeChannelSilent"}', value: 1}
          - {labels: '{alertname="BooktapeStampsLate"}', value: 1}
          - {labels: '{alertname="BooktapeLagging"}', value: 1}
          - {labels: '{alertname="BooktapeReloadRefused"}', value: 1}
