//! The scenarios that are about one venue alone, which are kept in its folder.

#[path = "../../crates/venues/bullish/scenarios/mod.rs"]
mod bullish;
#[path = "../../crates/venues/bybit/scenarios/mod.rs"]
mod bybit;
#[path = "../../crates/venues/rails/scenarios/mod.rs"]
mod rails;
