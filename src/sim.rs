//! Simulated venues, written from the venues' documents.
//!
//! They judge the gateway, so they share no limit, signing or codec code with it.

use std::net::SocketAddr;

use anyhow::anyhow;
use clap::{ArgMatches, Args, Command, FromArgMatches};
use ordergate_sim::facts::Facts;
use ordergate_sim::serve::Running;
use ordergate_sim::{Model, Options};

use crate::venues::SIMULATORS;

/// A simulated venue on a thread of its own. Dropping it stops it.
pub struct Simulator(Running);

impl Simulator {
    /// Starts a venue on a free loopback port. `flags` are those of `ordergate sim`.
    pub fn start(venue: &str, flags: &[&str]) -> Result<Simulator, Box<dyn std::error::Error + Send + Sync>> {
        let free_port = if flags.contains(&"--listen") { &[][..] } else { &["--listen", "127.0.0.1:0"] };
        Ok(Simulator::with(&options([&[venue], free_port, flags].concat())?)?)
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

/// The simulator that has this name, or that serves the venue of this name.
pub(crate) fn model(name: &str) -> anyhow::Result<&'static Model> {
    let is_named = |model: &&Model| model.name == name || model.venues.iter().any(|venue| venue.name == name);
    let found = SIMULATORS.iter().copied().find(is_named);
    found.ok_or_else(|| anyhow!("`{name}` is not one of {}", names().join(", ")))
}

/// Every venue that is simulated, for the project's own tests and benchmarks.
#[doc(hidden)]
pub fn venues() -> impl Iterator<Item = &'static Facts> {
    SIMULATORS.iter().flat_map(|model| model.venues)
}

/// The one of [`venues`] that has this name.
#[doc(hidden)]
pub fn facts(venue: &str) -> &'static Facts {
    venues().find(|facts| facts.name == venue).expect("a venue of the list")
}

/// Reads the arguments of `ordergate sim`.
pub(crate) fn options<'a>(args: impl IntoIterator<Item = &'a str>) -> Result<Options, clap::Error> {
    Options::parse(args, SIMULATORS)
}

/// The arguments of `ordergate sim`, with the flags of every simulator in the list.
pub(crate) struct Flags(pub Options);

impl Args for Flags {
    fn augment_args(command: Command) -> Command {
        Options::declare(command, SIMULATORS)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Flags::augment_args(command)
    }
}

impl FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Flags, clap::Error> {
        Options::read(matches, SIMULATORS).map(Flags)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Flags::from_arg_matches(matches)?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::venues::ADAPTERS;

    /// The tests loop over the simulators' venues, so an adapter without one would escape them all.
    #[test]
    fn every_adapter_has_a_simulator() {
        let adapted: Vec<_> = ADAPTERS.iter().map(|adapter| adapter.name).collect();
        let simulated: Vec<_> = venues().map(|venue| venue.name).collect();
        assert_eq!(adapted, simulated);
    }
}
