# For `promtool test rules`. Each machine has one fault, and must raise that alert and no other.
rule_files: [alerts.yaml]
evaluation_interval: 5m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="fpd", instance="healthy"}', values: 1x170 0x5 1x10}
      - {series: 'up{job="other", instance="healthy"}', values: 0x180}
      - {series: 'fpd_uptime_seconds{instance="healthy"}', values: 0+60x170 0+60x10}
      - {series: 'fpd_problems{instance="healthy"}', values: 0x180}
      - {series: 'fpd_paused{instance="healthy"}', values: 0x150 1x30}
      - {series: 'fpd_events_total{instance="healthy"}', values: 0+1000x180}
      - {series: 'fpd_lost_events_total{instance="healthy"}', values: 0+10x180}
      - {series: 'fpd_useful_bytes_total{instance="healthy"}', values: 0+900000000x180}
      - {series: 'fpd_wasted_bytes_total{instance="healthy"}', values: 0+100000000x180}
      - {series: 'fpd_cpu_seconds_total{instance="healthy"}', values: 0+1x180}
      - {series: 'fpd_saved_seconds_total{instance="healthy"}', values: 0+20x180}
      - {series: 'fpd_lost_seconds_total{instance="healthy"}', values: 0+1x180}
      - {series: 'fpd_waited_seconds_total{instance="healthy"}', values: 0+10x180}

      - {series: 'fpd_events_total{instance="idle"}', values: 0x180}
      - {series: 'fpd_lost_events_total{instance="idle"}', values: 0x180}
      - {series: 'fpd_useful_bytes_total{instance="idle"}', values: 0x180}
      - {series: 'fpd_wasted_bytes_total{instance="idle"}', values: 0+1000x180}

      - {series: 'up{job="fpd", instance="down"}', values: 1x100 0x80}
      - {series: 'fpd_uptime_seconds{instance="crashing"}', values: 0+60x150 0+60x5 0+60x5 0+60x5 0+60x15}
      - {series: 'fpd_problems{instance="troubled"}', values: 1x180}
      - {series: 'fpd_paused{instance="full"}', values: 1x180}
      - {series: 'fpd_events_total{instance="flooded"}', values: 0+1000x180}
      - {series: 'fpd_lost_events_total{instance="flooded"}', values: 0+200x180}
      - {series: 'fpd_useful_bytes_total{instance="wasteful"}', values: 0+10000000x180}
      - {series: 'fpd_wasted_bytes_total{instance="wasteful"}', values: 0+100000000x180}
      - {series: 'fpd_cpu_seconds_total{instance="busy"}', values: 0+30x180}
      - {series: 'fpd_saved_seconds_total{instance="slowed"}', values: 0+1x180}
      - {series: 'fpd_lost_seconds_total{instance="slowed"}', values: 0+2x180}
      - {series: 'fpd_saved_seconds_total{instance="unhelped"}', values: 0+0x180}
      - {series: 'fpd_waited_seconds_total{instance="unhelped"}', values: 0+10x180}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 3h
        exp_samples:
          - {labels: '{alertname="FpdDown", instance="down"}', value: 1}
          - {labels: '{alertname="FpdRestarting", instance="crashing"}', value: 1}
          - {labels: '{alertname="FpdProblem", instance="troubled"}', value: 1}
          - {labels: '{alertname="FpdPaused", instance="full"}', value: 1}
          - {labels: '{alertname="FpdLosingEvents", instance="flooded"}', value: 1}
          - {labels: '{alertname="FpdWastingReads", instance="wasteful"}', value: 1}
          - {labels: '{alertname="FpdBusy", instance="busy"}', value: 1}
          - {labels: '{alertname="FpdSlowsLaunches", instance="slowed"}', value: 1}
          - {labels: '{alertname="FpdNotHelping", instance="unhelped"}', value: 1}
