# Prometheus alert rules, for a scrape job named ordergate. docs/metrics.md says what to do about each.
groups:
  - name: ordergate
    rules:
      - alert: OrdergateDown
        expr: up{job="ordergate"} == 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "ordergate does not answer, and orders may be resting" }
      - alert: OrdergateBanned
        expr: ordergate_account_state{state=~"banned|create_banned"} == 1
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.account }} is {{ $labels.state }}" }
      - alert: OrdergateVenueUnreachable
        expr: sum without (state) (ordergate_account_state{state=~"down|connecting"}) == 1
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.account }} cannot reach its venue" }
      - alert: OrdergateMarketShut
        expr: ordergate_market_state{state=~"closed|unlisted|down"} == 1
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.market }} in {{ $labels.account }} is {{ $labels.state }}" }
      - alert: OrdergateJournalUnavailable
        expr: ordergate_journal_ok == 0
        labels: { severity: critical }
        annotations: { summary: "The journal cannot be written, or is missing or older, so entries are refused" }
      - alert: OrdergateCancelsWaiting
        expr: ordergate_queue_wait_seconds{op="cancel"} > 2
        labels: { severity: critical }
        annotations: { summary: "Cancels in {{ $labels.account }} are not getting out" }
      - alert: OrdergateOutsideUse
        expr: ordergate_budget_outside / ordergate_budget_limit > 0.3
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Something else spends the budget {{ $labels.budget }} of {{ $labels.account }}" }
      - alert: OrdergateReconnecting
        expr: increase(ordergate_dials_total[10m]) > 10
        labels: { severity: warning }
        annotations: { summary: "The connection {{ $labels.connection }} of {{ $labels.account }} keeps dropping" }
      - alert: OrdergateRestarting
        expr: resets(ordergate_uptime_seconds[15m]) > 2
        labels: { severity: warning }
        annotations: { summary: "ordergate keeps restarting" }
      - alert: OrdergateUnreadMessages
        expr: increase(ordergate_unreadable_total[10m]) + increase(ordergate_unknown_codes_total[10m]) > 0
        labels: { severity: warning }
        annotations: { summary: "The venue of {{ $labels.account }} sends something that ordergate does not understand" }
      - alert: OrdergateOutcomeUnknown
        expr: >-
          increase(ordergate_native_orders_total{outcome="unknown"}[10m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.strategy }} was not told what became of an order, and may place it again" }
  # These metrics exist only with [cluster]. docs/metrics.md says what to do about each.
  - name: ordergate-cluster
    rules:
      - alert: OrdergateNoLeader
        expr: ordergate_cluster_has_leader == 0
        for: 15s
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has no sure leader of {{ $labels.cluster }}, so entries are refused" }
      - alert: OrdergateNoStandby
        expr: max by (cluster) (ordergate_cluster_role{role="standby"}) == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "No node of {{ $labels.cluster }} could take over" }
      - alert: OrdergateNodeOut
        expr: max by (cluster, node, role) (ordergate_cluster_role{role=~"behind|absent"}) == 1
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "The node {{ $labels.node }} of {{ $labels.cluster }} is {{ $labels.role }}" }
      - alert: OrdergateLeaderHasProblem
        expr: max by (cluster, node) (ordergate_cluster_has_problem and ignoring (role) ordergate_cluster_role{role="leader"} == 1) == 1
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "The leader {{ $labels.node }} of {{ $labels.cluster }} has a problem, such as an etcd that is filling up" }
      - alert: OrdergateNodeLags
        expr: max by (cluster, node) (ordergate_cluster_lag_seconds) > 1
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "The node {{ $labels.node }} of {{ $labels.cluster }} lags by more than a second" }
      - alert: OrdergateConfigDiffers
        expr: max by (cluster, node) (ordergate_cluster_config_differs) == 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The config of {{ $labels.node }} differs from the leader's" }
