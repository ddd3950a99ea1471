//! The state of the whole gateway, for `status` and for the service manager.

use ordergate_base::time::millis;
use ordergate_protocol::{Name, PositionStatus, Status, StrategyStatus};

use super::Engine;

impl Engine {
    pub(super) fn live_orders(&self, strategy: &Name) -> u64 {
        self.views().map(|view| u64::from(view.orders.of_strategy(strategy).live)).sum()
    }

    pub fn connected_strategies(&self) -> Vec<Name> {
        self.sessions.strategies().filter(|(_, connected)| *connected).map(|(name, _)| name.clone()).collect()
    }

    /// The state in one line.
    pub fn summary(&self) -> String {
        let accounts: Vec<_> =
            self.views().map(|view| format!("{} {}", view.name(), view.markets.account_state().0.word())).collect();
        let orders: u64 = self.sessions.strategies().map(|(name, _)| self.live_orders(name)).sum();
        let journal = match (self.shared.authority.journal_error(), self.shared.authority.gaps().doubt()) {
            (Some(_), _) => "; journal unavailable",
            (None, Some(_)) => "; journal missing or older",
            (None, None) => "",
        };
        format!("{}; {} strategies, {orders} orders{journal}", accounts.join(", "), self.connected_strategies().len())
    }

    fn strategy_status(&self, name: &Name, connected: bool) -> StrategyStatus {
        let usages = || self.views().map(|view| view.scheduler.usage(name));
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
        let mut positions: Vec<_> = self.views().flat_map(|view| view.position_statuses()).collect();
        positions.sort();
        positions
    }

    /// The order that a request was for, with its owner. The wire shows neither.
    #[cfg(any(test, feature = "testing"))]
    pub fn order_of_request(&self, wire: ordergate_venue::wire::WireId) -> Option<ordergate_protocol::OrderEvent> {
        let (order, _) = self.views().find_map(|view| view.orders.of_request(wire))?;
        Some(ordergate_protocol::OrderEvent { strategy: Some(order.strategy().clone()), ..order.event() })
    }

    pub fn status(&self) -> Status {
        let strategies =
            self.sessions.strategies().map(|(name, connected)| (name.clone(), self.strategy_status(name, connected)));
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_ms: millis(self.shared.now.since(self.started)),
            journal_error: self.shared.authority.journal_error().map(str::to_owned),
            journal_doubt: self.shared.authority.gaps().doubt().map(str::to_owned),
            accounts: self
                .accounts
                .iter()
                .map(|account| (account.name().clone(), account.status(&self.shared)))
                .collect(),
            strategies: strategies.collect(),
            halts: self.shared.authority.halts().all().to_vec(),
            positions: self.positions(),
            cluster: self.cluster.clone(),
        }
    }
}
