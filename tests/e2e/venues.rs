//! The list of venues. What these tests need of each, and its own tests, are kept beside its simulator.

#[path = "../../crates/venues/bullish-sim/e2e.rs"]
pub mod bullish;
#[path = "../../crates/venues/bybit-sim/e2e.rs"]
pub mod bybit;
#[path = "../../crates/venues/rails-sim/e2e.rs"]
pub mod rails;

use crate::venue_client::Venue;

pub static ALL: &[&Venue] = &[&rails::VENUE, &bybit::VENUE, &bullish::VENUE];
