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
          description: "`deferctl status` says which node, log, store or state it needs."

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
          description: "Mend or mount it, and it is used again. `deferctl status` has the cause and the cure."

      - alert: DeferLogUnhealthy
        expr: defer_health_info{kind="log", state!="ok"}
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The log {{ $labels.name }} of {{ $labels.instance }} is {{ $labels.state }}."
          description: "Mend or replace its disk. `deferctl status` has the cause."

      - alert: DeferStateUnhealthy
        expr: defer_health_info{kind="state", state!="ok"}
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The state {{ $labels.name }} of {{ $labels.instance }} is {{ $labels.state }}."
          description: "Mend, mount or restore its disk, and remove no log. `deferctl status` has the cause."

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
          summary: "{{ $labels.instance }} has refused {{ $labels.name }}, and runs the old config."
          description: "`deferctl status` says why. Correct the file and reload, or restart the node."

      # It allows for a rollout that reaches one host after another.
      - alert: DeferConfigDiffers
        expr: count by (job) (count by (job, layout) (defer_config_info)) > 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Not all nodes run the same config."
          description: "`deferctl status` names them. Give every host the same file, and run `deferctl reload`."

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
