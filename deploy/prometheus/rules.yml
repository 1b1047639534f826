# docs/operations.md gives each alert's cause, and what to do.
groups:
  - name: covrx
    rules:
      - alert: CovrxDown
        expr: up{job="covrx"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The receiver does not answer"}
      - alert: CovrxUnhealthy
        expr: covrx_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The receiver gets no samples, or detects no blocks"}
      - alert: CovrxLosingBlocks
        expr: >
          sum without (status) (rate(covrx_blocks_total{status!="ok"}[5m]))
          > 0.01 * sum without (status) (rate(covrx_blocks_total[5m]))
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Over 1% of blocks are lost"}
      - alert: CovrxLosingPackets
        # A false alarm is a failed packet too, so twice as many as the ceiling allows are taken off.
        expr: >
          sum without (status) (rate(covrx_packets_total{status="failed"}[15m]))
          - 2 * covrx_false_alarm_ceiling * covrx_devices * sum without (status) (rate(covrx_blocks_total{status="ok"}[15m]))
          > 0.1 * sum without (status) (rate(covrx_packets_total[15m]))
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Over 10% of the detected devices' packets fail"}
      - alert: CovrxLogFailing
        expr: increase(covrx_log_failures_total[5m]) > 0
        labels: {severity: critical}
        annotations: {summary: "Reports are missing from the log"}
      - alert: CovrxSlow
        expr: histogram_quantile(0.99, rate(covrx_latency_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The 99th percentile of latency is over 250 ms"}
      - alert: CovrxBadMessages
        expr: increase(covrx_malformed_messages_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Messages from the source keep being skipped"}
      - alert: CovrxTrouble
        expr: covrx_trouble{kind!="deaf"} == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The receiver keeps seeing: {{ $labels.kind }} {{ $labels.antenna }}"}
      - alert: CovrxDeaf
        expr: covrx_trouble{kind="deaf"} == 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Devices at the cell's edge are too weak to be heard"}
      - alert: CovrxFalseAlarms
        expr: covrx_false_alarm_rate_low > 1.3 * covrx_false_alarm_ceiling
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Decoys are declared more often than the ceiling allows"}
      - alert: CovrxNoiseChanged
        expr: >
          abs(10 * log10(avg_over_time(covrx_noise_power[5m]) / avg_over_time(covrx_noise_power[1h] offset 1h))) > 3
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The noise power has moved by over 3 dB"}
      - alert: CovrxRestarting
        expr: changes(process_start_time_seconds{job="covrx"}[15m]) > 2
        labels: {severity: warning}
        annotations: {summary: "The receiver keeps restarting"}
      - alert: CovrxSiteDown
        expr: rate(covrx_site_blocks_total{status="down"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The network keeps missing the site {{ $labels.site }}"}
