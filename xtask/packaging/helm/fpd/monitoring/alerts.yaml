# Prometheus's alert rules for fpd. None is critical: without fpd, programs only start more slowly.
groups:
  - name: fpd
    rules:
      - alert: FpdDown
        expr: up{job="fpd"} == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: fpd does not answer on {{ $labels.instance }}. Read its log, or run `fpd doctor`.
      - alert: FpdRestarting
        # An upgrade or a change of settings is one restart.
        expr: resets(fpd_uptime_seconds[1h]) > 3
        labels: {severity: warning}
        annotations:
          summary: fpd keeps restarting on {{ $labels.instance }}. Its log says why.
      - alert: FpdProblem
        expr: fpd_problems > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: fpd has a problem on {{ $labels.instance }}. `fpd status` names it.
      - alert: FpdSlowsLaunches
        # fpd backs off from a job that it slows, so a few seconds are the cost of finding that out.
        expr: increase(fpd_lost_seconds_total[6h]) > 60 and increase(fpd_lost_seconds_total[6h]) > increase(fpd_saved_seconds_total[6h])
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: fpd adds more waiting than it saves on {{ $labels.instance }}. `fpd status` shows for which jobs.
      - alert: FpdNotHelping
        # Ten minutes of waiting in six hours, and less than a tenth as much saved.
        expr: increase(fpd_waited_seconds_total[6h]) > 600 and increase(fpd_saved_seconds_total[6h]) < 0.1 * increase(fpd_waited_seconds_total[6h])
        for: 1h
        labels: {severity: info}
        annotations:
          summary: Launches wait for storage on {{ $labels.instance }}, and fpd hardly helps. `fpd status` gives the reasons.
      - alert: FpdPaused
        expr: fpd_paused == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: Memory has been short on {{ $labels.instance }} for an hour, so fpd reads nothing.
      - alert: FpdLosingEvents
        # A burst loses some events, and costs only the launches in it.
        expr: rate(fpd_lost_events_total[15m]) > 0.05 * rate(fpd_events_total[15m])
        for: 30m
        labels: {severity: info}
        annotations:
          summary: fpd cannot keep up on {{ $labels.instance }}. Give it more CPU, or exclude the busiest program.
      - alert: FpdWastingReads
        # Less than 1 GiB in six hours is no load on any disk.
        expr: increase(fpd_wasted_bytes_total[6h]) > 2^30 and increase(fpd_wasted_bytes_total[6h]) > increase(fpd_useful_bytes_total[6h])
        for: 30m
        labels: {severity: info}
        annotations:
          summary: Most of what fpd reads on {{ $labels.instance }} goes unused. `fpd status` shows for which jobs.
      - alert: FpdBusy
        # At rest it takes less than a hundredth of this.
        expr: rate(fpd_cpu_seconds_total[15m]) > 0.25
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: fpd has used a quarter of a core on {{ $labels.instance }} for an hour. `fpd tail` shows for which programs.
