# Prometheus alert rules for Defer. Scrape every node: each reports only what it sees itself.
groups:
  - name: defer
    rules:
      - alert: DeferDataUnprotected
        expr: defer_protected == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Dirty data on {{ $labels.instance }} has fewer copies than its mode requires."
          description: "Start its keeper. Until then, losing this host would lose acknowledged writes."

      - alert: DeferVolumeBlocked
        expr: max by (job, volume) (defer_volume_state{state="blocked"}) == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "I/O on volume {{ $labels.volume }} is blocked, and will fail after `io_timeout`."
          description: "`deferctl status` says which node, log, store or state the volume needs."

      - alert: DeferVolumeUnserved
        expr: max by (job, volume) (defer_volume_served) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "No server serves volume {{ $labels.volume }}."
          description: "`deferctl status` says why. Check Ceph."

      - alert: DeferRequestsWaiting
        expr: defer_volume_waiting_requests > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Requests for volume {{ $labels.volume }} wait on {{ $labels.instance }}."
          description: "They fail after `io_timeout` without progress. `deferctl status` says what they wait for."

      - alert: DeferStoreUnhealthy
        expr: defer_health_info{kind="store", state!="ok"}
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The backing store of volume {{ $labels.name }} is {{ $labels.state }}."
          description: "Repair or mount the store, and the server uses it again. `deferctl status` gives the cause and the remedy."

      - alert: DeferLogUnhealthy
        expr: defer_health_info{kind="log", state!="ok"}
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The log {{ $labels.name }} of {{ $labels.instance }} is {{ $labels.state }}."
          description: "Repair or replace the log's disk. `deferctl status` gives the cause."

      - alert: DeferStateUnhealthy
        expr: defer_health_info{kind="state", state!="ok"}
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The state {{ $labels.name }} of {{ $labels.instance }} is {{ $labels.state }}."
          description: "Repair, mount or restore the state's disk. Do not remove any log. `deferctl status` gives the cause."

      # Without the state's label, a disk that goes from one fault to another stays one alert.
      - alert: DeferDiskCacheUnhealthy
        expr: max without (state) (defer_disk_cache_info{state!~"ok|loading"})
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The disk cache of {{ $labels.instance }} has a fault."
          description: "No data is at risk, but reads may be slower. `deferctl status` gives the cause and the remedy."

      - alert: DeferLinkDown
        expr: defer_health_info{kind="link", state!="ok"}
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The link from {{ $labels.instance }} to node {{ $labels.name }} is {{ $labels.state }}."
          description: "Check that node, its `address`, the key and the network."

      - alert: DeferConfigRefused
        expr: defer_health_info{kind="config", state!="ok"}
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has refused {{ $labels.name }}, and still runs the old config."
          description: "`deferctl status` says why. Correct the file and reload, or restart the node."

      # The long delay leaves time to roll a new config out to one host after another.
      - alert: DeferConfigDiffers
        expr: count by (job) (count by (job, layout) (defer_config_info)) > 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Not all nodes run the same config."
          description: "`deferctl status` names the nodes that differ. Give every host the same file, and run `deferctl reload`."

      - alert: DeferLogFull
        expr: defer_log_used_bytes >= 0.9 * defer_log_capacity_bytes and defer_log_capacity_bytes > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The log of {{ $labels.instance }} is full."
          description: "Writes are limited to the speed of the backing store. Check the store, or raise `log_size`."

      - alert: DeferDeviceDown
        expr: defer_device_ok == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} is not being served."
          description: "`deferctl status` says why."

      # A node that is down reports no metrics, so none of the rules above fire for it.
      - alert: DeferNodeDown
        expr: up{job="defer"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The Defer node {{ $labels.instance }} cannot be scraped."
          description: "Start the node. While a server is down, I/O waits on its volumes that have no standby."
