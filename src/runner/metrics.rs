//! `/metrics` for Prometheus and `/health`. Both are answered from the engine's status, so they cost orders nothing.

use std::net::SocketAddr;

use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use ordergate_base::time::secs;
use ordergate_native::Outcomes;
use ordergate_protocol::{
    AccountState, AccountStatus, BudgetStatus, CapStatus, ClusterStatus, MarketState, NodeStatus, Role, Status,
    StrategyStatus,
};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use tokio::sync::{mpsc, oneshot};

use super::{Control, metrics_port};

pub(super) fn serve(address: SocketAddr, control: mpsc::Sender<Control>, outcomes: Outcomes) -> std::io::Result<()> {
    let listener = tokio::net::TcpListener::from_std(crate::net::listen(address)?)?;
    tracing::info!("metrics on {}", listener.local_addr()?);
    tokio::task::spawn_local(metrics_port::serve(listener, async move |request| {
        match (request.method().as_str(), request.uri().path()) {
            ("GET" | "HEAD", "/metrics") => metrics(control.clone(), outcomes.clone()).await.into_response(),
            ("GET" | "HEAD", "/health") => health(control.clone()).await.into_response(),
            _ => StatusCode::NOT_FOUND.into_response(),
        }
    }));
    Ok(())
}

async fn status(control: mpsc::Sender<Control>) -> Result<Status, StatusCode> {
    let (ask, answer) = oneshot::channel();
    let status = async {
        control.send(Control::Status(ask)).await.ok()?;
        answer.await.ok()
    };
    tokio::time::timeout(secs(2), status).await.ok().flatten().ok_or(StatusCode::SERVICE_UNAVAILABLE)
}

/// A market that the venue has closed or does not list is no fault of the gateway's.
fn problems(name: &str, account: &AccountStatus) -> Vec<String> {
    let cause = |text: &Option<String>| text.as_ref().map_or(String::new(), |text| format!(": {text}"));
    if !matches!(account.state, AccountState::Ready | AccountState::Throttled) {
        let cause = if account.state == AccountState::Down { cause(&account.last_error) } else { String::new() };
        return vec![format!("{name} is {}{cause}\n", account.state.word())];
    }
    let down = account.markets.iter().filter(|(_, market)| market.state == MarketState::Down);
    down.map(|(market, status)| format!("{market} in {name} is down{}\n", cause(&status.reason))).collect()
}

fn cluster_problem(cluster: &ClusterStatus) -> Option<String> {
    let is_unfit =
        cluster.nodes.get(&cluster.node).is_some_and(|own| own.role == Role::Behind || own.problem.is_some());
    let problem = cluster.problem.clone().or(is_unfit.then(|| "this node cannot do its job".into()))?;
    Some(format!("cluster: {problem}\n"))
}

async fn health(control: mpsc::Sender<Control>) -> Result<(StatusCode, String), StatusCode> {
    let status = status(control).await?;
    let mut problems: Vec<_> = status.accounts.iter().flat_map(|(name, account)| problems(name, account)).collect();
    problems
        .extend(status.journal_error.iter().chain(&status.journal_doubt).map(|cause| format!("journal: {cause}\n")));
    problems.extend(status.cluster.iter().filter_map(cluster_problem));
    let nodes = status.cluster.iter().flat_map(|cluster| &cluster.nodes);
    let nodes: String = nodes.map(|(name, node)| node.describe(name) + "\n").collect();
    Ok(if problems.is_empty() {
        (StatusCode::OK, format!("ok\n{nodes}"))
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, problems.concat() + &nodes)
    })
}

async fn metrics(
    control: mpsc::Sender<Control>,
    outcomes: Outcomes,
) -> Result<([(header::HeaderName, &'static str); 1], String), StatusCode> {
    let mut registry = Registry::with_prefix("ordergate");
    registry.register(
        "native_orders",
        "Places, amends and cancels of the native API, by what the bot was told",
        outcomes,
    );
    registry.register_collector(Box::new(Snapshot(status(control).await?)));
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text))
}

#[derive(Debug)]
struct Snapshot(Status);

/// Label values are names from the config and strategy names, none of which holds a character that needs escaping.
type Sample = (Vec<(&'static str, String)>, f64);

fn seconds(ms: u64) -> f64 {
    ms as f64 / 1000.0
}

impl Snapshot {
    fn accounts(&self, read: impl Fn(&AccountStatus) -> Vec<Sample>) -> Vec<Sample> {
        let of = |(name, account): (&ordergate_protocol::Name, _)| {
            let name = name.to_string();
            read(account)
                .into_iter()
                .map(move |(labels, value)| ([vec![("account", name.clone())], labels].concat(), value))
        };
        self.0.accounts.iter().flat_map(of).collect()
    }

    fn market_states(&self) -> Vec<Sample> {
        use MarketState::*;
        self.accounts(|account| {
            let samples = account.markets.iter().flat_map(|(name, market)| {
                [Connecting, Trading, Closed, Unlisted, Down, Removed].map(|state| {
                    (
                        vec![("market", name.to_string()), ("state", state.word().to_string())],
                        f64::from(market.state == state),
                    )
                })
            });
            samples.collect()
        })
    }

    fn budgets(&self, read: impl Fn(&BudgetStatus) -> f64) -> Vec<Sample> {
        self.accounts(|account| {
            account.budgets.iter().map(|(name, budget)| (vec![("budget", name.to_string())], read(budget))).collect()
        })
    }

    fn caps(&self, read: impl Fn(&CapStatus) -> u32) -> Vec<Sample> {
        self.accounts(|account| {
            account.caps.iter().map(|(name, cap)| (vec![("cap", name.to_string())], read(cap).into())).collect()
        })
    }

    fn links(&self, read: impl Fn(&ordergate_protocol::ConnectionStatus) -> f64) -> Vec<Sample> {
        self.accounts(|account| {
            account
                .connections
                .iter()
                .map(|(name, link)| (vec![("connection", name.to_string())], read(link)))
                .collect()
        })
    }

    fn waits(&self, read: impl Fn(&mut dyn Iterator<Item = &ordergate_protocol::WaitStatus>) -> f64) -> Vec<Sample> {
        let of = |account: &AccountStatus, op: &str| {
            (vec![("op", op.to_owned())], read(&mut account.waiting.iter().filter(|wait| wait.op == op)))
        };
        self.accounts(|account| ["place", "amend", "cancel", "request"].map(|op| of(account, op)).into())
    }

    fn strategies(&self, read: impl Fn(&StrategyStatus) -> f64) -> Vec<Sample> {
        self.0
            .strategies
            .iter()
            .map(|(name, strategy)| (vec![("strategy", name.to_string())], read(strategy)))
            .collect()
    }
}

/// A name, its help text, its type and its samples.
type Family = (&'static str, &'static str, MetricType, Vec<Sample>);

/// Each node reports on all, as it sees them.
fn cluster_families(cluster: &ClusterStatus) -> [Family; 5] {
    let labels = vec![("cluster", cluster.name.to_string())];
    let of_node = |name: &str| [&labels[..], &[("node", name.to_owned())]].concat();
    let nodes = |read: fn(&NodeStatus) -> Option<f64>| {
        cluster.nodes.iter().filter_map(|(name, node)| Some((of_node(name), read(node)?))).collect()
    };
    let roles = cluster.nodes.iter().flat_map(|(name, node)| {
        [Role::Leader, Role::Fenced, Role::Standby, Role::Behind, Role::Absent]
            .map(|role| ([of_node(name), vec![("role", role.word().into())]].concat(), f64::from(node.role == role)))
    });
    let differs = nodes(|node| Some(f64::from(!node.config_differs.is_empty())));
    let has_problem = nodes(|node| Some(f64::from(node.problem.is_some())));
    let has_leader = vec![(labels.clone(), f64::from(cluster.problem.is_none()))];
    [
        ("cluster_has_leader", "Whether a leader is in reach that is sure of its lead.", MetricType::Gauge, has_leader),
        ("cluster_role", "1 for the role that the node has.", MetricType::Gauge, roles.collect()),
        (
            "cluster_lag_seconds",
            "Time since the node's journal was known to have every record.",
            MetricType::Gauge,
            nodes(|node| node.lag_ms.map(seconds)),
        ),
        ("cluster_config_differs", "Whether the node's config differs from the leader's.", MetricType::Gauge, differs),
        ("cluster_has_problem", "Whether `status` names a problem of the node's.", MetricType::Gauge, has_problem),
    ]
}

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> std::fmt::Result {
        use AccountState::*;
        use MetricType::{Counter, Gauge};
        let states = |account: &AccountStatus| {
            let sample =
                |state: AccountState| (vec![("state", state.word().to_string())], f64::from(account.state == state));
            [Connecting, Ready, Throttled, CreateBanned, Banned, Halted, Down].map(sample).into()
        };
        let families = [
            ("uptime_seconds", "Time since the start.", Gauge, vec![(vec![], seconds(self.0.uptime_ms))]),
            (
                "journal_ok",
                "Whether the journal can be written, and is neither missing nor older.",
                Gauge,
                vec![(vec![], f64::from(self.0.journal_error.is_none() && self.0.journal_doubt.is_none()))],
            ),
            ("account_state", "1 for the state that the account is in.", Gauge, self.accounts(states)),
            ("market_state", "1 for the state that the market is in.", Gauge, self.market_states()),
            ("budget_limit", "Units allowed in a window.", Gauge, self.budgets(|budget| budget.limit.into())),
            (
                "budget_used",
                "Units spent by the gateway in the window.",
                Gauge,
                self.budgets(|budget| budget.used.into()),
            ),
            (
                "budget_outside",
                "Units spent by others in the window.",
                Gauge,
                self.budgets(|budget| budget.outside.into()),
            ),
            (
                "budget_reserved",
                "Units held back for cancels and exits.",
                Gauge,
                self.budgets(|budget| budget.reserved.into()),
            ),
            (
                "budget_closed_seconds",
                "Time left of a wait that the venue set.",
                Gauge,
                self.budgets(|budget| seconds(budget.closed_ms.unwrap_or(0))),
            ),
            ("budget_spent", "Units spent by the gateway.", Counter, self.budgets(|budget| budget.spent as f64)),
            ("cap_limit", "Open orders allowed.", Gauge, self.caps(|cap| cap.limit)),
            ("cap_open", "Slots taken by the gateway's orders.", Gauge, self.caps(|cap| cap.open)),
            ("cap_foreign", "Slots taken by orders placed elsewhere.", Gauge, self.caps(|cap| cap.foreign)),
            ("connection_up", "Whether the connection is up.", Gauge, self.links(|link| f64::from(link.is_up()))),
            ("dials", "Connection attempts.", Counter, self.links(|link| link.dials as f64)),
            (
                "unreadable",
                "Messages and rows of the venue's that could not be read.",
                Counter,
                self.accounts(|account| vec![(vec![], account.unreadable as f64)]),
            ),
            (
                "unknown_codes",
                "Errors of the venue's with a code that the gateway does not know.",
                Counter,
                self.accounts(|account| vec![(vec![], account.unknown_codes as f64)]),
            ),
            (
                "queued",
                "Requests that wait to be sent.",
                Gauge,
                self.waits(|waits| waits.map(|wait| wait.count).sum::<u64>() as f64),
            ),
            (
                "queue_wait_seconds",
                "The longest present wait.",
                Gauge,
                self.waits(|waits| seconds(waits.map(|wait| wait.longest_ms).max().unwrap_or(0))),
            ),
            (
                "strategy_connected",
                "Whether the strategy is connected.",
                Gauge,
                self.strategies(|strategy| strategy.connected.into()),
            ),
            (
                "strategy_orders",
                "Orders that are not final.",
                Gauge,
                self.strategies(|strategy| strategy.orders as f64),
            ),
            (
                "strategy_wait_seconds",
                "Moving average of its places' time in the queue.",
                Gauge,
                self.strategies(|strategy| strategy.wait_us as f64 / 1e6),
            ),
            (
                "strategy_latency_seconds",
                "Moving average of the venue's time to answer its places.",
                Gauge,
                self.strategies(|strategy| strategy.latency_us as f64 / 1e6),
            ),
            ("halts", "Halts in force.", Gauge, vec![(vec![], self.0.halts.len() as f64)]),
            (
                "strategy_sent",
                "Requests sent for the strategy.",
                Counter,
                self.strategies(|strategy| strategy.sent as f64),
            ),
        ];
        for (name, help, kind, samples) in families.into_iter().chain(self.0.cluster.iter().flat_map(cluster_families))
        {
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for (labels, value) in samples {
                let sample = family.encode_family(&labels)?;
                if matches!(kind, Counter) {
                    ConstCounter::new(value).encode(sample)
                } else {
                    ConstGauge::new(value).encode(sample)
                }?;
            }
        }
        Ok(())
    }
}
