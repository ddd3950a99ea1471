//! The list of venues. What the benchmarks need of each is kept beside its simulator.

#[path = "../../crates/venues/bullish-sim/bench.rs"]
pub mod bullish;
#[path = "../../crates/venues/bybit-sim/bench.rs"]
pub mod bybit;
#[path = "../../crates/venues/rails-sim/bench.rs"]
pub mod rails;

use crate::venue::Venue;

pub static ALL: &[&Venue] = &[&rails::VENUE, &bybit::VENUE, &bullish::VENUE];
