//! What the gateway knows of a venue before it has an account there.

use serde_json::Value;

use super::command::Command;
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
    /// A commented config for the real venue. `ordergate init` writes it.
    pub sample_config: &'static str,
    /// The markets of the config that `ordergate init --sim` writes.
    pub simulated_markets: &'static [&'static str],
    pub demo: DemoScript,
    /// The commands of `ordergate` that only this venue has.
    pub commands: &'static [Command],
    /// The code in a body, if the venue has refused a call and still sent it with HTTP 200. `ordergate request` shows
    /// it every venue's bodies, so it must go by a member that only this venue has.
    pub refusal_code: fn(body: &Value) -> Option<&Value>,
}

/// What `ordergate demo` does on the venue's simulator.
#[derive(Debug)]
pub struct DemoScript {
    /// One whose price is near 2,500.
    pub market: &'static str,
    /// Flags of `ordergate sim` that shorten the windows and bans that would take too long to show.
    pub sim_flags: &'static [&'static str],
    /// The lines of the account's table that match those flags.
    pub account_config: &'static str,
    /// The limit that then holds, in words.
    pub limit: &'static str,
    /// The requests a second that one client takes to be its own.
    pub client_rate: u32,
    /// The path of a harmless REST read.
    pub read_path: &'static str,
}

/// Builds the venue that the settings name. The error starts with the config's key at fault.
pub fn new(settings: &Settings) -> Result<Box<dyn Venue>, String> {
    (settings.adapter.new)(settings)
}
