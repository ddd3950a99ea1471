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
  - interval: 1m
    input_series:
      - { series: 'ordergate_cluster_role{instance="a",cluster="desk",node="a",role="standby"}', values: "0 0 0 0" }
      - { series: 'ordergate_cluster_role{instance="a",cluster="desk",node="b",role="standby"}', values: "1 0 0 0" }
      - { series: 'ordergate_cluster_role{instance="a",cluster="desk",node="b",role="absent"}', values: "0 1 1 1" }
    alert_rule_test:
      - { eval_time: 1m, alertname: OrdergateNoStandby, exp_alerts: [] }
      - eval_time: 2m
        alertname: OrdergateNoStandby
        exp_alerts:
          - exp_labels: { cluster: desk, severity: critical }
            exp_annotations: { summary: "No node of desk could take over" }
      - eval_time: 3m
        alertname: OrdergateNodeOut
        exp_alerts:
          - exp_labels: { cluster: desk, node: b, role: absent, severity: warning }
            exp_annotations: { summary: "The node b of desk is absent" }
  - interval: 1m
    input_series:
      - { series: 'ordergate_cluster_role{instance="a",cluster="desk",node="a",role="leader"}', values: "1 1 1" }
      - { series: 'ordergate_cluster_role{instance="a",cluster="desk",node="b",role="leader"}', values: "0 0 0" }
      - { series: 'ordergate_cluster_has_problem{instance="a",cluster="desk",node="a"}', values: "0 1 1" }
      - { series: 'ordergate_cluster_has_problem{instance="a",cluster="desk",node="b"}', values: "1 1 1" }
    alert_rule_test:
      - { eval_time: 1m, alertname: OrdergateLeaderHasProblem, exp_alerts: [] }
      - eval_time: 2m
        alertname: OrdergateLeaderHasProblem
        exp_alerts:
          - exp_labels: { cluster: desk, node: a, severity: critical }
            exp_annotations: { summary: "The leader a of desk has a problem, such as an etcd that is filling up" }
