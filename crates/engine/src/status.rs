//! The state of the whole gateway, for `status` and for the service manager.

use ordergate_base::time::millis;
use ordergate_protocol::{Name, PositionStatus, Status, StrategyStatus};

use super::Engine;

impl Engine {
    pub(super) fn live_orders(&self, strategy: &Name) -> u64 {
        self.accounts.iter().map(|account| u64::from(account.counts(strategy).live)).sum()
    }

    pub fn connected_strategies(&self) -> Vec<Name> {
        self.sessions.strategies().filter(|(_, connected)| *connected).map(|(name, _)| name.clone()).collect()
    }

    /// The state in one line.
    pub fn summary(&self) -> String {
        let accounts: Vec<_> =
            self.accounts.iter().map(|account| format!("{} {}", account.name(), account.state().word())).collect();
        let orders: u64 = self.sessions.strategies().map(|(name, _)| self.live_orders(name)).sum();
        let journal = match (&self.shared.journal_error, self.shared.gaps.doubt()) {
            (Some(_), _) => "; journal unavailable",
            (None, Some(_)) => "; journal missing or older",
            (None, None) => "",
        };
        format!("{}; {} strategies, {orders} orders{journal}", accounts.join(", "), self.connected_strategies().len())
    }

    fn strategy_status(&self, name: &Name, connected: bool) -> StrategyStatus {
        let usages = || self.accounts.iter().map(|account| account.usage(name));
        let busiest = usages().max_by_key(|usage| usage.sent).unwrap_or_default();
        StrategyStatus {
            connected,
            weight: self.shared.grants.weight(name),
            orders: self.live_orders(name),
            sent: usages().map(|usage| usage.sent).sum(),
            wait_us: busiest.wait,
            latency_us: busiest.latency,
        }
    }

    pub(super) fn positions(&self) -> Vec<PositionStatus> {
        let mut positions: Vec<_> = self.accounts.iter().flat_map(|account| account.positions()).collect();
        positions.sort();
        positions
    }

    /// The order that a request was for, with its owner. The wire shows neither.
    #[cfg(any(test, feature = "testing"))]
    pub fn order_of_request(&self, wire: ordergate_venue::wire::WireId) -> Option<ordergate_protocol::OrderEvent> {
        self.accounts.iter().find_map(|account| account.order_of_request(wire))
    }

    pub fn status(&self) -> Status {
        let strategies =
            self.sessions.strategies().map(|(name, connected)| (name.clone(), self.strategy_status(name, connected)));
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_ms: millis(self.shared.now.since(self.started)),
            journal_error: self.shared.journal_error.clone(),
            journal_doubt: self.shared.gaps.doubt().map(str::to_owned),
            accounts: self
                .accounts
                .iter()
                .map(|account| (account.name().clone(), account.status(&self.shared)))
                .collect(),
            strategies: strategies.collect(),
            halts: self.shared.halts.all().to_vec(),
            positions: self.positions(),
            cluster: self.cluster.clone(),
        }
    }
}
