//! Simulated venues, written from the venues' documents.
//!
//! They judge the gateway, so they share no limit, signing or codec code with it.

use std::net::SocketAddr;

use anyhow::anyhow;
use ordergate_sim::serve::Running;
use ordergate_sim::{Model, Options};

use crate::venues::SIMULATORS;

/// A simulated venue on a thread of its own. Dropping it stops it.
pub struct Simulator(Running);

impl Simulator {
    /// Starts a venue on a free loopback port. `flags` are those of `ordergate sim`.
    pub fn start(venue: &str, flags: &[&str]) -> Result<Simulator, Box<dyn std::error::Error + Send + Sync>> {
        let free_port = if flags.contains(&"--listen") { &[][..] } else { &["--listen", "127.0.0.1:0"] };
        Ok(Simulator::with(&Options::from_args([&[venue], free_port, flags].concat())?)?)
    }

    pub(crate) fn with(options: &Options) -> anyhow::Result<Simulator> {
        Running::start(model(&options.venue)?, options).map(Simulator)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.address
    }

    /// What `GET /sim/stats` gives.
    pub fn stats(&self) -> serde_json::Value {
        self.0.with(|exchange, _| exchange.backend().stats())
    }

    /// What `POST /sim/ban` does: starts the venue's harshest ban.
    pub fn ban(&self) {
        self.0.with(|exchange, now| exchange.ban(now));
    }
}

pub(crate) fn names() -> Vec<&'static str> {
    SIMULATORS.iter().map(|model| model.name).collect()
}

pub(crate) fn model(name: &str) -> anyhow::Result<&'static Model> {
    let found = SIMULATORS.iter().find(|model| model.name == name);
    found.copied().ok_or_else(|| anyhow!("`{name}` is not one of {}", names().join(", ")))
}
