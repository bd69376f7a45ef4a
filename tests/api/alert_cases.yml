# For `promtool test rules`: the example alerts fire when they should, and not before.
rule_files: [../../deploy/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: coppice_pool_size_bytes, values: 1000x20}
      - {series: coppice_pool_free_bytes, values: 500x4 10x15}
      - {series: coppice_pool_reclaiming_bytes, values: 0x14 400x5}
      - {series: coppice_pool_checksum_errors_total, values: 0x9 1x10}
      - series: 'coppice_lun_latency_seconds_bucket{volume="db",operation="write",le="0.25"}'
        values: 0+50x20
      - series: 'coppice_lun_latency_seconds_bucket{volume="db",operation="write",le="1"}'
        values: 0+100x20
      - series: 'coppice_lun_latency_seconds_bucket{volume="db",operation="write",le="+Inf"}'
        values: 0+100x20
      - {series: 'coppice_replication_interval_seconds{link="offsite",volume="db"}', values: 60x20}
      - {series: 'coppice_replication_lag_seconds{link="offsite",volume="db"}', values: 0+60x20}
      - {series: 'coppice_replication_interval_seconds{link="offsite",volume="vm"}', values: 60x20}
      - {series: 'coppice_replication_lag_seconds{link="offsite",volume="vm"}', values: 90x20}
    alert_rule_test:
      - {eval_time: 16m, alertname: CoppiceReplicationLagging}
      - eval_time: 19m
        alertname: CoppiceReplicationLagging
        exp_alerts:
          - exp_labels: {severity: warning, link: offsite, volume: db}
            exp_annotations:
              summary: db lags on offsite; 'coppice replication status' says why.
      - {eval_time: 4m, alertname: CoppicePoolFull}
      - eval_time: 10m
        alertname: CoppicePoolFull
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Writes to thin volumes are about to fail; delete something, or grow the pool.
      - {eval_time: 18m, alertname: CoppicePoolFull}
      - {eval_time: 8m, alertname: CoppiceDataDamaged}
      - eval_time: 12m
        alertname: CoppiceDataDamaged
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Blocks failed their checksum; the log names the volumes.
      - {eval_time: 10m, alertname: CoppiceSlowLun}
      - eval_time: 19m
        alertname: CoppiceSlowLun
        exp_alerts:
          - exp_labels: {severity: warning, volume: db}
            exp_annotations:
              summary: One command in a hundred on db takes over 250 ms.
