//! Simulated venues, written from the venues' documents.
//!
//! They judge the gateway, so they share no limit, signing or codec code with it.

pub mod exchange;
pub mod facts;
pub mod faults;
pub mod features;
pub mod floor;
pub mod funds;
pub mod holding;
pub mod keys;
pub mod market;
pub mod matching;
pub mod meters;
mod options;
pub mod row;
pub mod serve;
pub mod switches;
pub mod verify;
pub mod wire;

use self::exchange::Exchange;
use self::facts::Facts;
use self::features::Feature;
pub use self::options::{Options, span};

/// A simulator's entry in the list of them.
pub struct Model {
    /// As `ordergate sim` names it.
    pub name: &'static str,
    /// As a sentence names it.
    pub title: &'static str,
    /// The venues that it serves on its one port.
    pub venues: &'static [Facts],
    /// Adds the flags of `ordergate sim` that only this simulator reads, by [`Options::own_flags`].
    pub declare_flags: fn(clap::Command) -> clap::Command,
    pub open: Constructor,
}

/// The list of simulators.
pub type Models = &'static [&'static Model];

/// `now` is in Unix milliseconds.
type Constructor = fn(&Options, now: u64) -> Result<Box<dyn Exchange>, String>;

impl Model {
    /// `now` is in Unix milliseconds.
    pub fn exchange(&self, options: &Options, now: u64) -> Result<Box<dyn Exchange>, String> {
        let mut exchange = (self.open)(options, now)?;
        switches::apply_flags(self, options, &mut *exchange, now)?;
        Ok(exchange)
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.venues.iter().any(|venue| venue.has(feature))
    }
}
