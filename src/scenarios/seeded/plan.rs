//! What a seed settles before the play: the venue, the kind of faults, and the config.

use std::time::Duration;

use fastrand::Rng;
use ordergate_base::time::secs;
use ordergate_protocol::Decimal;
use ordergate_sim::Options;
use ordergate_sim::facts::{Facts, Stops};
use ordergate_sim::features::Feature;

use crate::scenarios::network::Faults;
use crate::scenarios::world::{account_table, usual_markets};
use crate::sim;

/// They are the first bots, named `s0` and so on.
pub const STRATEGIES: usize = 3;
/// The strategy that misbehaves.
pub const OFFENDER: usize = 2;
/// The strategy that listens to `positions` and `balances`.
pub const FOLLOWER: usize = 0;
pub const BAN: Duration = secs(40);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Profile {
    /// A clean network, and faults only in reads, in one market and in one strategy.
    Narrow,
    /// Every fault, on a network that loses nothing, so that each has one clear cause.
    Wide,
    /// Every fault, lost packets and the venue's irregularities.
    Rough,
}

/// A `risk` table.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Limits {
    pub max_order_qty: Option<Decimal>,
    pub max_order_value: Option<Decimal>,
    pub max_open_orders: Option<Decimal>,
    pub max_open_value: Option<Decimal>,
    pub max_position: Option<Decimal>,
    pub max_orders_per_second: Option<Decimal>,
    pub price_collar_percent: Option<Decimal>,
}

impl Limits {
    /// Tight enough that ordinary orders, of 1 to 10 at about `price`, often meet them.
    fn random(random: &mut Rng, price: i64, strategies: i64) -> Limits {
        if random.u8(..3) == 0 {
            return Limits::default();
        }
        let mut maybe = |low: i64, high: i64, unit: i64| {
            let limit = Decimal::from(random.i64(low..=high) * unit);
            if random.u8(..3) == 0 { Some(limit) } else { None }
        };
        Limits {
            max_order_qty: maybe(6, 10, 1),
            max_order_value: maybe(5, 10, price),
            max_open_orders: maybe(4, 15, strategies),
            max_open_value: maybe(15, 50, price * strategies),
            max_position: maybe(10, 40, strategies),
            max_orders_per_second: maybe(3, 40, strategies),
            price_collar_percent: maybe(1, 3, 1),
        }
    }

    /// Each limit that is not set is the other table's.
    fn or(&self, other: &Limits) -> Limits {
        Limits {
            max_order_qty: self.max_order_qty.or(other.max_order_qty),
            max_order_value: self.max_order_value.or(other.max_order_value),
            max_open_orders: self.max_open_orders.or(other.max_open_orders),
            max_open_value: self.max_open_value.or(other.max_open_value),
            max_position: self.max_position.or(other.max_position),
            max_orders_per_second: self.max_orders_per_second.or(other.max_orders_per_second),
            price_collar_percent: self.price_collar_percent.or(other.price_collar_percent),
        }
    }

    fn table(&self) -> String {
        let limits = [
            ("max_order_qty", self.max_order_qty),
            ("max_order_value", self.max_order_value),
            ("max_open_orders", self.max_open_orders),
            ("max_open_value", self.max_open_value),
            ("max_position", self.max_position),
            ("max_orders_per_second", self.max_orders_per_second),
            ("price_collar_percent", self.price_collar_percent),
        ];
        let keys: Vec<_> = limits.iter().filter_map(|(key, limit)| Some(format!("{key} = {}", (*limit)?))).collect();
        if keys.is_empty() { String::new() } else { format!("risk = {{ {} }}\n", keys.join(", ")) }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Policy {
    weight: u32,
    limits: Limits,
}

#[derive(Debug)]
pub struct Plan {
    pub venue: &'static Facts,
    pub markets: [&'static str; 2],
    pub profile: Profile,
    /// The market that closes under [`Profile::Narrow`].
    pub faulty_market: usize,
    pub reconcile_every: Duration,
    pub account_limits: Limits,
    /// Nobody else trades on the account, and the config says so.
    pub is_exclusive: bool,
    pub is_hedged: bool,
    pub has_sub_account: bool,
    /// The arguments of `ordergate sim`.
    sim: String,
    on_ban: &'static str,
    /// The table `*`, and those that replace it.
    default_policy: Policy,
    policies: [Option<Policy>; STRATEGIES],
}

fn pick<T: Copy>(random: &mut Rng, options: &[T]) -> T {
    options[random.usize(..options.len())]
}

impl Plan {
    pub fn new(seed: u64, random: &mut Rng) -> Plan {
        let venue = sim::venues().nth(seed as usize % sim::venues().count()).unwrap();
        let mut markets = usual_markets(venue.name);
        if let Some(future) = venue.markets.future
            && future != markets[0]
            && random.bool()
        {
            markets[0] = future;
        }
        let profile = pick(random, &[Profile::Narrow, Profile::Wide, Profile::Rough]);
        let quirks = if profile == Profile::Rough { pick(random, &[0, 5, 25]) } else { 0 };
        let own_flags = (venue.draw_flags)(random, profile == Profile::Narrow);
        let mut sim = format!("{venue} --seed {seed} --ban {}s --quirks {quirks} {own_flags}", BAN.as_secs());
        let is_hedged = venue.has(Feature::HedgeMode) && random.u8(..3) == 0;
        if is_hedged {
            sim += " --hedge";
        }
        let is_exclusive = random.u8(..4) == 0;
        let mut plan = Plan {
            is_exclusive,
            is_hedged,
            has_sub_account: venue.has_sub_accounts && random.u8(..3) == 0,
            venue,
            markets,
            profile,
            faulty_market: random.usize(..2),
            reconcile_every: secs(pick(random, &[15, 60])),
            account_limits: Limits::default(),
            sim,
            on_ban: pick(random, &["cancel_all", "hold"]),
            default_policy: Policy::default(),
            policies: Default::default(),
        };
        plan.draw_policies(random);
        plan
    }

    /// New limits and weights.
    pub fn draw_policies(&mut self, random: &mut Rng) {
        let price = if self.markets[0].starts_with("BTC") { 60_000 } else { 2500 };
        let policy = |random: &mut Rng| Policy { weight: random.u32(1..=3), limits: Limits::random(random, price, 1) };
        self.account_limits = Limits::random(random, price, 2);
        self.default_policy = policy(random);
        for own in &mut self.policies {
            *own = random.bool().then(|| policy(random));
        }
    }

    pub fn limits(&self, bot: usize) -> Limits {
        self.policies[bot].as_ref().unwrap_or(&self.default_policy).limits.or(&self.default_policy.limits)
    }

    /// In hedge mode the offender is short, and the others are long.
    pub fn leg(&self, bot: usize, market: usize) -> u8 {
        if !self.is_hedged || market != 0 {
            0
        } else if bot == OFFENDER {
            2
        } else {
            1
        }
    }

    pub fn options(&self) -> Options {
        sim::options(self.sim.split_whitespace()).unwrap()
    }

    pub fn config(&self) -> String {
        let venue = self.venue;
        let options = if venue.limits.needs_ban_seconds {
            format!("options = {{ ban_seconds = {} }}\n", BAN.as_secs())
        } else {
            String::new()
        };
        let mut text = account_table("main", venue.name, "demo").replace(venue.markets.eth, self.markets[0]);
        text += &format!("on_ban = '{}'\nreconcile_every = '{}s'\n", self.on_ban, self.reconcile_every.as_secs());
        text += &options;
        text += &format!("exclusive = {}\n{}", self.is_exclusive, self.account_limits.table());
        if self.has_sub_account {
            text += &account_table("sub", venue.name, "demo-1");
            text += &options;
        }
        let mut add = |name: &str, policy: &Policy| {
            text += &format!("[strategies.'{name}']\nweight = {}\n{}", policy.weight, policy.limits.table());
        };
        add("*", &self.default_policy);
        for (bot, policy) in self.policies.iter().enumerate() {
            if let Some(policy) = policy {
                add(&format!("s{bot}"), policy);
            }
        }
        text
    }

    pub fn network_faults(&self, random: &mut Rng) -> Faults {
        let mut rate = |most| if random.bool() { random.u32(..most) } else { 0 };
        match self.profile {
            Profile::Narrow => Faults { jitter_ms: rate(20).into(), ..Faults::default() },
            Profile::Wide => Faults { jitter_ms: rate(150).into(), ..Faults::default() },
            Profile::Rough => Faults {
                jitter_ms: rate(150).into(),
                drop: rate(30),
                repeat: rate(100),
                reorder: rate(100),
                ..Faults::default()
            },
        }
    }

    /// Whether the venue keeps a position in the market, rather than balances.
    pub fn is_derivative(&self, market: usize) -> bool {
        (self.venue.markets.is_derivative)(self.markets[market])
    }

    /// Whether the venue has stops, and this holds of them.
    pub fn stops(&self, fact: fn(&Stops) -> bool) -> bool {
        self.venue.orders.stops.as_ref().is_some_and(fact)
    }

    pub fn has_reduce_only(&self, market: usize) -> bool {
        self.venue.orders.has_reduce_only && self.is_derivative(market)
    }
}
