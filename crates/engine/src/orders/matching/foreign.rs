//! Open orders on the account that we did not place. They are counted, and kept for an admin to adopt.

use ordergate_base::time::Time;
use ordergate_protocol::{Name, Side};
use ordergate_venue::{MadeFrom, MarketId, Report, Status};
use rustc_hash::FxHashMap;

const MAX_FOREIGN: usize = 50_000;

#[derive(Default)]
pub struct Foreign {
    orders: FxHashMap<Name, ForeignOrder>,
    /// By market: the orders that are being amended, where the replacement's report does not name them.
    replacing: FxHashMap<MarketId, Vec<Name>>,
    counts: FxHashMap<MarketId, u32>,
    /// By market: when one was last heard of.
    last_seen: FxHashMap<MarketId, Time>,
    changes: Vec<ForeignChange>,
}

struct ForeignOrder {
    market: MarketId,
    conditional: bool,
    /// The latest.
    report: Report,
    seen: Time,
}

/// One has come or gone.
pub struct ForeignChange {
    pub market: MarketId,
    pub conditional: bool,
    pub open: bool,
}

/// An order with our tag is another gateway's or account's, and a liquidation is the venue's own.
fn is_adoptable(report: &Report) -> bool {
    report.wire.is_none() && !report.elsewhere && !report.is_liquidation
}

impl Foreign {
    pub fn contains(&self, id: &Name) -> bool {
        self.orders.contains_key(id)
    }

    pub fn count(&self, market: MarketId) -> usize {
        self.counts.get(&market).map_or(0, |count| *count as usize)
    }

    pub fn count_tagged(&self, market: MarketId) -> usize {
        self.orders.values().filter(|order| order.market == market && order.report.wire.is_some()).count()
    }

    pub fn has_trailing_stop(&self, market: MarketId) -> bool {
        self.orders
            .values()
            .any(|order| order.market == market && order.report.made_from == Some(MadeFrom::TrailingStop))
    }

    /// Whether one is a reduce-only order on this side, as a stop that is set in the venue's app is.
    pub fn has_close(&self, market: MarketId, side: Side) -> bool {
        self.orders
            .values()
            .any(|order| order.market == market && order.report.reduce_only && order.report.side == Some(side))
    }

    /// Whether somebody else has an order in the market, or has had one since `time`.
    pub fn is_active(&self, market: MarketId, time: Time) -> bool {
        self.count(market) > 0 || self.last_seen.get(&market).is_some_and(|seen| *seen >= time)
    }

    pub(super) fn next_change(&mut self) -> Option<ForeignChange> {
        self.changes.pop()
    }

    pub(super) fn track(&mut self, now: Time, market: MarketId, report: &Report) {
        let id = &report.venue_id;
        if !report.status.is_open() {
            return self.remove(id);
        }
        self.last_seen.insert(market, now);
        if let Some(known) = self.orders.get_mut(id) {
            known.seen = now;
            if report.updated_ms >= known.report.updated_ms {
                known.report = report.clone();
            }
            // A stop that has triggered is a plain order.
            if std::mem::replace(&mut known.conditional, report.conditional) != report.conditional {
                self.changes.push(ForeignChange { market, conditional: !report.conditional, open: false });
                self.changes.push(ForeignChange { market, conditional: report.conditional, open: true });
            }
            let replacing = self.replacing.entry(market).or_default();
            replacing.retain(|other| other != id);
            if report.status == Status::Amending {
                replacing.push(id.clone());
            }
        } else if self.orders.len() < MAX_FOREIGN {
            // If this is no replacement after all, the next listing counts the other again.
            if let Some(replaced) = self.replacing.get_mut(&market).and_then(Vec::pop) {
                self.remove(&replaced);
            }
            let order = ForeignOrder { market, conditional: report.conditional, report: report.clone(), seen: now };
            self.orders.insert(id.clone(), order);
            *self.counts.entry(market).or_default() += 1;
            self.changes.push(ForeignChange { market, conditional: report.conditional, open: true });
        }
    }

    /// Those that a strategy can be given, each with its market, in no order.
    pub fn adoptable(&self) -> impl Iterator<Item = (MarketId, &Report)> {
        self.orders.values().map(|order| (order.market, &order.report)).filter(|(_, report)| is_adoptable(report))
    }

    pub(super) fn remove(&mut self, id: &Name) {
        if let Some(ForeignOrder { market, conditional, .. }) = self.orders.remove(id) {
            *self.counts.entry(market).or_default() -= 1;
            self.replacing.entry(market).and_modify(|replacing| replacing.retain(|other| other != id));
            self.changes.push(ForeignChange { market, conditional, open: false });
        }
    }

    /// Drops the orders in these markets that nothing has shown since `time`.
    pub(super) fn drop_unseen(&mut self, markets: impl Fn(MarketId) -> bool, time: Time) {
        let gone = self.orders.iter().filter(|(_, order)| markets(order.market) && order.seen < time);
        for id in gone.map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            self.remove(&id);
        }
    }
}
