# Example Prometheus alert rules. They expect the scrape job to be named "coppice".
groups:
  - name: coppice
    rules:
      - alert: CoppiceDown
        expr: up{job="coppice"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: CoppicePoolFailed
        expr: coppice_pool_failed == 1
        labels: {severity: critical}
        annotations:
          summary: "The pool takes no writes; 'coppice pool status' says why."
      - alert: CoppiceDataDamaged
        expr: increase(coppice_pool_checksum_errors_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: Blocks failed their checksum; the log names the volumes.
      - alert: CoppiceScrubFoundDamage
        expr: coppice_scrub_last_damaged_bytes + coppice_scrub_last_problems > 0
        labels: {severity: critical}
        annotations:
          summary: "The last scrub found damage; 'coppice pool scrub' says where."
      - alert: CoppiceDeviceErrors
        expr: increase(coppice_pool_io_errors_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: A device under the pool is failing.
      - alert: CoppicePoolFull
        expr: (coppice_pool_free_bytes + coppice_pool_reclaiming_bytes) / coppice_pool_size_bytes < 0.03
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Writes to thin volumes are about to fail; delete something, or grow the pool.
      - alert: CoppicePoolPastThreshold
        expr: coppice_pool_warning == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The pool is fuller than its warn_at.
      - alert: CoppicePoolFillingUp
        expr: predict_linear(coppice_pool_free_bytes[6h], 24 * 3600) < 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: At this rate the pool is full within a day.
      - alert: CoppiceVolumePastThreshold
        expr: coppice_volume_warning == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} is fuller than its warn_at."
      - alert: CoppiceCollectorStuck
        expr: coppice_collector_pending_deletions > 0 and increase(coppice_collector_freed_bytes_total[1h]) == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Deletions are waiting, and no space has come back for an hour.
      - alert: CoppiceReplicationLagging
        expr: coppice_replication_lag_seconds > 2 * coppice_replication_interval_seconds
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} lags on {{ $labels.link }}; 'coppice replication status' says why."
      - alert: CoppiceSlowLun
        expr: >-
          histogram_quantile(0.99, sum without (operation) (
            rate(coppice_lun_latency_seconds_bucket{operation=~"read|write"}[5m]))) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One command in a hundred on {{ $labels.volume }} takes over 250 ms."
      - alert: CoppiceLoginsFailing
        expr: increase(coppice_iscsi_failed_logins_total[10m]) > 10
        labels: {severity: warning}
        annotations:
          summary: Initiators keep being refused; the log says who and why.
