//! A market: its steps, its state, and the ladder of other people's orders around its price.

use std::collections::BTreeMap;

use rust_decimal::Decimal;

/// Quantities by side and price.
pub type Levels = BTreeMap<(bool, Decimal), Decimal>;

pub struct Market {
    pub name: &'static str,
    pub tick: Decimal,
    pub lot: Decimal,
    pub mid: Decimal,
    /// The mid price stays within 50 ticks of this.
    pub home: Decimal,
    /// It takes no orders, and nothing trades in it.
    pub closed: bool,
    /// The venue does not know the name of a market that is not listed.
    pub listed: bool,
    /// Zero if that was long before the simulator started.
    pub listed_at: u64,
    /// What each rung of the ladder holds.
    pub depth: Decimal,
    pub published: Levels,
}

impl Market {
    pub fn new(name: &'static str, tick: &str, lot: &str, mid: i64) -> Market {
        let number = |text| Decimal::from_str_exact(text).expect("a literal");
        let depth = Decimal::from((250_000 / mid).max(1));
        let mid = Decimal::from(mid);
        Market {
            name,
            tick: number(tick),
            lot: number(lot),
            mid,
            home: mid,
            closed: false,
            listed: true,
            listed_at: 0,
            depth,
            published: Levels::new(),
        }
    }

    /// Markets like ETH's, whose names have the coins M00, M01 and so on between these two parts.
    pub fn numbered(count: u8, prefix: &str, suffix: &str) -> Vec<Market> {
        // Names last as long as the process, as the others do.
        let market = |number| Market::new(format!("{prefix}M{number:02}{suffix}").leak(), "0.01", "0.01", 2500);
        (0..count).map(market).collect()
    }

    pub fn trades(&self) -> bool {
        self.listed && !self.closed
    }

    pub fn set_listed(&mut self, now: u64, listed: bool) {
        if listed && !self.listed {
            self.listed_at = now;
        }
        self.listed = listed;
    }

    /// The price of the ladder's `rung`, counted from 1, on the buying or the selling side.
    pub fn rung(&self, buy: bool, rung: i64) -> Decimal {
        (self.mid + self.tick * Decimal::from(if buy { -rung } else { rung } * 5)).normalize()
    }
}
