//! The `body` of the reply to `inspect`.

use std::collections::BTreeMap;

use ordergate_protocol::Name;
use serde::{Deserialize, Serialize};

use super::Rules;

#[derive(Debug, Serialize, Deserialize)]
pub struct Inspection {
    /// The venue's hosts and the way to them, in words.
    pub route: String,
    /// The venue's clock, as far as its replies show.
    pub venue_time_ms: Option<u64>,
    /// The tier that the login names.
    pub stated_tier: Option<Name>,
    /// By budget: the limits that the venue's replies have named.
    pub stated_limits: BTreeMap<Name, u32>,
    pub markets: BTreeMap<Name, MarketInspection>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MarketInspection {
    pub rules: Option<Rules>,
    /// How long ago its rules were read, and its open orders.
    pub rules_age_ms: Option<u64>,
    pub orders_age_ms: Option<u64>,
    /// Open orders that this gateway does not manage, and how many of those bear its tag.
    pub foreign_orders: usize,
    pub tagged_orders: usize,
    /// The open orders that wait for a better price and so limit no loss: each one's strategy and client order id.
    #[serde(default)]
    pub take_profits: Vec<(Name, Name)>,
}
