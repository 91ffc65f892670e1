# Prometheus alert rules for Defer. Scrape every node: each reports what it alone can see.
groups:
  - name: defer
    rules:
      - alert: DeferDataUnprotected
        expr: defer_protected == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Dirty data on {{ $labels.instance }} has fewer copies than it should."
          description: "Start its peer. Until then, the loss of this host loses writes."

      - alert: DeferVolumeBlocked
        expr: max by (job, volume) (defer_volume_state{state="blocked"}) == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "I/O on volume {{ $labels.volume }} is waiting, and will fail."
          description: "`deferctl status` says which node or log it needs."

      - alert: DeferVolumeUnserved
        expr: max by (job, volume) (defer_volume_served) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "No server serves volume {{ $labels.volume }}."
          description: "`deferctl status` says why. Check Ceph."

      - alert: DeferLogFull
        expr: defer_log_used_bytes >= 0.9 * defer_log_capacity_bytes and defer_log_capacity_bytes > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The log of {{ $labels.instance }} is full."
          description: "Writes go at the pace of the backing store. Check that, or raise `log_size`."

      - alert: DeferDeviceDown
        expr: defer_device_ok == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} is not being served."
          description: "`deferctl status` says why."

      # A node that is down reports none of the above.
      - alert: DeferNodeDown
        expr: up{job="defer"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The Defer node {{ $labels.instance }} does not answer."
          description: "Start it. While a server is down, I/O waits on its volumes that have no standby."
