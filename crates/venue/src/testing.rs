//! Accounts for tests.

use super::{Adapter, Settings, Venue};

/// An account on loopback.
pub fn settings(adapter: &'static Adapter, markets: &[&str]) -> Settings {
    Settings {
        adapter,
        tier: None,
        markets: markets.iter().map(|market| (*market).into()).collect(),
        dropped: Vec::new(),
        margin: None,
        environment: None,
        rest: Some("http://127.0.0.1:1".into()),
        ws: Some("ws://127.0.0.1:1".into()),
        key: "k".into(),
        secret: "s".into(),
        limits: Default::default(),
        options: Default::default(),
        tag: 0,
        has_standbys: false,
    }
}

/// A venue that has read nothing yet.
pub fn venue(adapter: &'static Adapter, markets: &[&str]) -> Box<dyn Venue> {
    super::new(&settings(adapter, markets)).unwrap()
}
