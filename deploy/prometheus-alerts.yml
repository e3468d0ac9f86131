# Alert rules for Prometheus. Name this file under rule_files, and scrape /metrics of fusion and of every
# station, with one job for each site. docs/operations.md says what to do about each alert.
groups:
  - name: nearfix
    rules:
      # Every replica of fusion tells of the same drift, so these rules drop the instance.
      - alert: NearfixStationDrift
        expr: max without (instance) (nearfix_station_drift) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Station {{ $labels.station }} has drifted: {{ $labels.kind }}."
          description: Its drift at fusion's /v1/stations names the two commands that mend the site.

      - alert: NearfixWallDrift
        expr: max without (instance) (nearfix_wall_drift) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Wall {{ $labels.wall }} no longer gives its echoes."
          description: Its drift at fusion's /v1/stations names the two commands that mend the site.

      - alert: NearfixStationDown
        expr: max without (instance) (nearfix_station_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Station {{ $labels.station }} is not ready."
          description: Fusion gives the reason at /v1/stations.

      - alert: NearfixStationRejected
        expr: |
          sum without (instance, state) (rate(nearfix_verdicts_total{state="rejected"}[10m]))
            / sum without (instance, state) (rate(nearfix_verdicts_total{state!="missing"}[10m])) > 0.95
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Nearly all reports of station {{ $labels.station }} are rejected."
          description: It is blocked, broken or on another site file. The reason is in each fix.

      - alert: NearfixFewOkFixes
        expr: |
          sum without (instance, status) (rate(nearfix_fixes_total{status!="ok"}[10m]))
            / sum without (instance, status) (rate(nearfix_fixes_total[10m])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Fewer than half of the fixes are ok.
          description: The reason is in each fix.

      - alert: NearfixBacklog
        expr: nearfix_queue_depth > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 1000 {{ $labels.queue }} wait at {{ $labels.instance }}."
          description: The service, or the one that it sends to, is down or cannot keep up.

      - alert: NearfixWorkerFailing
        expr: rate(nearfix_worker_failures_total[2m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The worker {{ $labels.worker }} keeps failing at {{ $labels.instance }}."
          description: The service's log gives the cause, such as a full disk or a lost database.
