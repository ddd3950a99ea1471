//! The margin mode that the config asks of an account.

use std::time::Duration;

use ordergate_protocol::Error;
use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MarginMode {
    Isolated,
    Cross,
    Portfolio,
}

impl MarginMode {
    pub const ALL: [MarginMode; 3] = [MarginMode::Isolated, MarginMode::Cross, MarginMode::Portfolio];

    pub fn word(self) -> &'static str {
        match self {
            MarginMode::Isolated => "isolated",
            MarginMode::Cross => "cross",
            MarginMode::Portfolio => "portfolio",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MarginSettings {
    pub mode: MarginMode,
    pub read_every: Duration,
    /// Otherwise the gateway only reads the mode.
    pub may_set: bool,
}

/// Whether the account is in that mode.
#[derive(Clone, Debug, PartialEq)]
pub enum MarginState {
    /// It is, or the config asks for none.
    AsWanted,
    /// The mode is being read or set.
    Pending,
    /// Reading or setting it has failed. An entry gets this error.
    Failed(Box<Error>),
}

impl MarginState {
    pub fn before_reading(settings: Option<MarginSettings>) -> MarginState {
        if settings.is_some() { MarginState::Pending } else { MarginState::AsWanted }
    }
}
