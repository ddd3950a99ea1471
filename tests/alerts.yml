rule_files: [../config/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'ordergate_account_state{account="main",state="banned"}', values: "0 1 0" }
    alert_rule_test:
      - { eval_time: 0m, alertname: OrdergateBanned, exp_alerts: [] }
      - eval_time: 1m
        alertname: OrdergateBanned
        exp_alerts:
          - exp_labels: { account: main, state: banned, severity: critical }
            exp_annotations: { summary: "main is banned" }
