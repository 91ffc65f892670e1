rule_files:
  - ../../packaging/alerts.yml
tests:
  - interval: 1m
    input_series:
      - { series: 'defer_protected{instance="a"}', values: "1 0 1 0x10" }
      - { series: 'defer_volume_state{volume="v",state="blocked"}', values: "0 0 0 1x10" }
      - { series: 'defer_volume_state{volume="w",state="ok"}', values: "1x13" }
      - { series: 'defer_log_used_bytes{instance="a"}', values: "80 80 80 95x10" }
      - { series: 'defer_log_capacity_bytes{instance="a"}', values: "100x13" }
      - { series: 'defer_log_used_bytes{instance="s"}', values: "0x13" }
      - { series: 'defer_log_capacity_bytes{instance="s"}', values: "0x13" }
      - { series: 'defer_device_ok{instance="a"}', values: "1 1 1 0x10" }
      - { series: 'up{job="defer",instance="b"}', values: "1 1 1 0x10" }
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 3m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="DeferDataUnprotected"}', value: 1 }
          - { labels: '{alertname="DeferVolumeBlocked"}', value: 1 }
          - { labels: '{alertname="DeferLogFull"}', value: 1 }
          - { labels: '{alertname="DeferDeviceDown"}', value: 1 }
          - { labels: '{alertname="DeferNodeDown"}', value: 1 }
  # The disk of a goes from one fault to another. That of b only loads slowly, and c's recovers.
  - interval: 1m
    input_series:
      - { series: 'defer_disk_cache_info{instance="a",state="ok"}', values: "1 1 stale" }
      - { series: 'defer_disk_cache_info{instance="a",state="failing"}', values: "_ _ 1 stale" }
      - { series: 'defer_disk_cache_info{instance="a",state="missing"}', values: "_ _ _ 1" }
      - { series: 'defer_disk_cache_info{instance="b",state="loading"}', values: "1x3" }
      - { series: 'defer_disk_cache_info{instance="c",state="ok"}', values: "1 1 stale 1" }
      - { series: 'defer_disk_cache_info{instance="c",state="slow"}', values: "_ _ 1 stale" }
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 2m
        exp_samples: []
      - expr: count by (alertname, instance, severity) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - { labels: '{alertname="DeferDiskCacheUnhealthy",instance="a",severity="warning"}', value: 1 }
