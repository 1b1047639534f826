# For `promtool test rules`: a sound receiver raises nothing, and a troubled one everything that it should.
rule_files: [../deploy/prometheus/rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="covrx", instance="sound"}', values: 1x150}
      - {series: 'covrx_healthy{instance="sound"}', values: 1x150}
      - {series: 'covrx_blocks_total{instance="sound", status="ok"}', values: 0+1500x150}
      - {series: 'covrx_blocks_total{instance="sound", status="incomplete"}', values: 0+1x150}
      - {series: 'covrx_log_failures_total{instance="sound"}', values: 7x150}
      - {series: 'covrx_malformed_messages_total{instance="sound"}', values: 7x150}
      - {series: 'covrx_noise_power{instance="sound"}', values: 4x120 5x30}
      - {series: 'covrx_latency_seconds_bucket{instance="sound", le="0.01"}', values: 0+1500x150}
      - {series: 'covrx_latency_seconds_bucket{instance="sound", le="+Inf"}', values: 0+1500x150}
      - {series: 'process_start_time_seconds{job="covrx", instance="sound"}', values: 1x140 2x10}
      - {series: 'covrx_false_alarm_ceiling{instance="sound"}', values: 0.001x150}
      - {series: 'covrx_false_alarm_rate_low{instance="sound"}', values: 0.0011x140 0.002x4 0.0011x5}
      - {series: 'covrx_trouble{instance="sound", kind="deaf", antenna=""}', values: _x146 1x3}
      # In a quiet cell most packets that fail are false alarms.
      - {series: 'covrx_devices{instance="sound"}', values: 200x150}
      - {series: 'covrx_packets_total{instance="sound", status="delivered"}', values: 0+100x150}
      - {series: 'covrx_packets_total{instance="sound", status="failed"}', values: 0+300x150}
      - {series: 'covrx_devices{instance="ill"}', values: 200x150}
      - {series: 'covrx_packets_total{instance="ill", status="delivered"}', values: 0+10000x150}
      - {series: 'covrx_packets_total{instance="ill", status="failed"}', values: 0+3000x150}
      - {series: 'covrx_false_alarm_ceiling{instance="ill"}', values: 0.001x150}
      - {series: 'covrx_false_alarm_rate_low{instance="ill"}', values: 0.002x150}
      - {series: 'covrx_trouble{instance="ill", kind="deaf", antenna=""}', values: 1x150}
      - {series: 'up{job="covrx", instance="ill"}', values: 0x150}
      - {series: 'covrx_healthy{instance="ill"}', values: 0x150}
      - {series: 'covrx_blocks_total{instance="ill", status="ok"}', values: 0+1400x150}
      - {series: 'covrx_blocks_total{instance="ill", status="overload"}', values: 0+100x150}
      - {series: 'covrx_log_failures_total{instance="ill"}', values: 0+9x150}
      - {series: 'covrx_malformed_messages_total{instance="ill"}', values: 0+9x150}
      - {series: 'covrx_trouble{instance="ill", kind="dead", antenna="5"}', values: 1x150}
      - {series: 'covrx_noise_power{instance="ill"}', values: 4x120 40x30}
      - {series: 'covrx_latency_seconds_bucket{instance="ill", le="0.5"}', values: 0+100x150}
      - {series: 'covrx_latency_seconds_bucket{instance="ill", le="+Inf"}', values: 0+1400x150}
      - {series: 'process_start_time_seconds{job="covrx", instance="ill"}', values: 0+60x150}
      - {series: 'covrx_site_blocks_total{instance="sound", site="a", status="down"}', values: 0x143 50x7}
      - {series: 'covrx_site_blocks_total{instance="ill", site="a", status="down"}', values: 0+1500x150}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 148m
        exp_samples:
          - {labels: '{instance="ill"}', value: 13}
