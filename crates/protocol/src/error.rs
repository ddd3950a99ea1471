use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Name;

/// Why a request, an order or an amend failed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Error {
    pub code: ErrorCode,
    /// For people; the wording may change.
    pub message: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_after_ms: Option<u64>,
    /// The venue's own code, when the venue refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub venue_code: Option<Name>,
    /// The venue's own text, when the venue refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub venue_message: Option<Name>,
}

/// The stable word for a failure. `docs/protocol.md` says when each occurs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum ErrorCode {
    BadJson,
    BadRequest,
    UnknownOp,
    TooLarge,
    HelloRequired,
    StrategyInUse,
    Forbidden,
    TooManyClients,
    TooManySubscriptions,
    QueueFull,
    ReplayUnavailable,
    UnknownAccount,
    UnknownMarket,
    UnknownOrder,
    DuplicateOrder,
    OrderClosed,
    Unsupported,
    InvalidOrder,
    Expired,
    Banned,
    CreateBanned,
    VenueDown,
    Halted,
    RiskLimit,
    HeartbeatMissed,
    BadConfig,
    JournalUnavailable,
    ShuttingDown,
    RateLimited,
    OpenOrderCap,
    PostOnly,
    InsufficientFunds,
    VenueRejected,
    OutcomeUnknown,
    NoLeader,
    NoStandby,
    NoPosition,
    Conflict,
    /// A code from a later release.
    #[serde(other)]
    Other,
}

impl ErrorCode {
    /// The word on the wire.
    pub fn word(self) -> Name {
        super::word(self)
    }
}

impl Error {
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Error {
        Error { code, message: message.into(), retry_after_ms: None, venue_code: None, venue_message: None }
    }

    pub fn not_admin() -> Error {
        Error::new(ErrorCode::Forbidden, "only an admin may do this; see `access.admins` in the config")
    }

    pub fn reload_failed(why: &str) -> Error {
        Error::new(ErrorCode::BadConfig, format!("nothing was changed: {why}"))
    }

    /// The wait is rounded up, so that waiting that long is always enough.
    pub fn retry_after(mut self, wait: Duration) -> Error {
        self.retry_after_ms = Some(u64::try_from(wait.as_micros().div_ceil(1000)).unwrap_or(u64::MAX));
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code.word(), self.message)
    }
}

impl std::error::Error for Error {}
