# Prometheus alert rules. They expect the health port to be scraped as job "booktape".
# "critical" means that data is being lost, or is about to be.
groups:
  - name: booktape
    rules:
      - alert: BooktapeDown
        expr: up{job="booktape"} == 0 or absent(up{job="booktape"})
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The recorder does not answer."}
      - alert: BooktapeRestarting
        expr: changes(booktape_start_time_seconds[30m]) > 3
        labels: {severity: critical}
        annotations: {summary: "The recorder keeps restarting."}
      - alert: BooktapeUnhealthy
        expr: booktape_healthy == 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The recorder is unhealthy; `booktape status` says why."}
      - alert: BooktapeReloadRefused
        expr: booktape_reload_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The config on disk was refused, and the next start would fail on it."}

      - alert: BooktapeLosingFrames
        expr: increase(booktape_lost_frames_total[10m]) > 0
        labels: {severity: critical}
        annotations: {summary: "Frames were lost because the disk did not keep up."}
      - alert: BooktapeJournalFailing
        expr: booktape_journal_failing == 1 or booktape_queue_bytes > booktape_queue_limit_bytes / 2
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "The disk refuses or lags, and frames are waiting in memory."}
      - alert: BooktapeDiskLow
        expr: booktape_disk_free_bytes < booktape_disk_min_free_bytes or booktape_disk_free_inodes < 20000
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The data folder is nearly out of space or inodes."}
      - alert: BooktapeDiskFilling
        expr: >-
          predict_linear(booktape_disk_free_bytes[6h], 3 * 86400) < booktape_disk_min_free_bytes
          or predict_linear(booktape_disk_free_inodes[6h], 3 * 86400) < 0
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "At this pace the disk is full within three days."}
      - alert: BooktapeBuildsBehind
        expr: booktape_build_backlog > 2 or increase(booktape_build_failures_total[15m]) > 1
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "Builds fail or lag. The journal is safe, but the Parquet is late."}

      - alert: BooktapeDisconnected
        expr: booktape_connection_up == 0
        for: 3m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.connection }} is not connected."}
      - alert: BooktapeBanned
        expr: booktape_ban_seconds > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.venue }} refuses our REST requests, so its books cannot resync."}
      - alert: BooktapeBookOutOfSync
        expr: booktape_book_in_sync == 0 or booktape_book_partial == 1
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "The book of {{ $labels.market }} is not known."}
      - alert: BooktapeFrequentGaps
        expr: sum without (reason) (increase(booktape_gaps_total[1h])) > 10
        labels: {severity: warning}
        annotations: {summary: "The book of {{ $labels.market }} keeps losing its sync."}
      - alert: BooktapeChannelSilent
        expr: booktape_channel_stalled == 1
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.market }} sends no {{ $labels.channel }}."}
      - alert: BooktapeStampsLate
        expr: booktape_late_seconds > 2
        labels: {severity: warning}
        annotations: {summary: "Frames of {{ $labels.connection }} are stamped late; check CPU and network."}
      - alert: BooktapeLagging
        expr: abs(quantile without (market) (0.5, booktape_feed_lag_seconds)) > 2
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Messages arrive seconds from their date; check CPU, network and clock."}
