//! What the gateway knows of a venue before it has an account there.

use super::{Settings, Venue};

/// A venue's entry in the gateway's list.
#[derive(Debug)]
pub struct Adapter {
    /// As the config names it.
    pub name: &'static str,
    /// The error starts with the config's key at fault.
    pub new: fn(&Settings) -> Result<Box<dyn Venue>, String>,
    /// The environment that one of the venue's own REST hosts serves.
    pub environment_of: fn(host: &str) -> Option<&'static str>,
    /// Whether `markets` may hold a [`wildcard`](super::wildcard).
    pub takes_wildcards: bool,
    pub has_margin_mode: bool,
}

/// Builds the venue that the settings name. The error starts with the config's key at fault.
pub fn new(settings: &Settings) -> Result<Box<dyn Venue>, String> {
    (settings.adapter.new)(settings)
}
