# One site runs well for half an hour, on two replicas. Then everything goes wrong.
rule_files: [../../deploy/prometheus-alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'nearfix_station_drift{instance="a",station="bs2",kind="turned"}', values: 0+0x30 1+0x30}
      - {series: 'nearfix_station_drift{instance="b",station="bs2",kind="turned"}', values: 0+0x30 1+0x30}
      - {series: 'nearfix_station_drift{instance="a",station="bs2",kind="phases"}', values: 0+0x60}
      - {series: 'nearfix_wall_drift{instance="a",wall="north"}', values: 0+0x30 1+0x30}
      - {series: 'nearfix_station_up{instance="a",station="bs1"}', values: 1+0x28 0 1 0+0x30}
      - {series: 'nearfix_station_up{instance="b",station="bs1"}', values: 0+0x60}
      - {series: 'nearfix_verdicts_total{instance="a",station="bs3",state="used"}', values: 0+300x30 9000+0x30}
      - {series: 'nearfix_verdicts_total{instance="a",station="bs3",state="rejected"}', values: 0+300x30 9600+600x30}
      - {series: 'nearfix_fixes_total{instance="a",status="ok"}', values: 0+500x30 15100+100x30}
      - {series: 'nearfix_fixes_total{instance="a",status="degraded"}', values: 0+100x30 3500+500x30}
      - {series: 'nearfix_queue_depth{instance="bs4",queue="reports"}', values: 0+0x28 5000 5000 5000+0x30}
      - {series: 'nearfix_worker_failures_total{instance="bs4",worker="reports"}', values: 0+0x28 3 3 60+60x30}
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 30m
        exp_samples: []
      - expr: sum by (alertname, station, kind, wall) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples:
          - {labels: '{alertname="NearfixStationDrift",station="bs2",kind="turned"}', value: 1}
          - {labels: '{alertname="NearfixWallDrift",wall="north"}', value: 1}
          - {labels: '{alertname="NearfixStationDown",station="bs1"}', value: 1}
          - {labels: '{alertname="NearfixStationRejected",station="bs3"}', value: 1}
          - {labels: '{alertname="NearfixFewOkFixes"}', value: 1}
          - {labels: '{alertname="NearfixBacklog"}', value: 1}
          - {labels: '{alertname="NearfixWorkerFailing"}', value: 1}
    alert_rule_test:
      - alertname: NearfixStationDrift
        eval_time: 33m
        exp_alerts:
          - exp_labels: {station: bs2, kind: turned, severity: warning}
            exp_annotations:
              summary: "Station bs2 has drifted: turned."
              description: Its drift at fusion's /v1/stations names the two commands that mend the site.
