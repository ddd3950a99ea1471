//! Bullish's error and reason codes. They come in HTTP bodies, in error frames and in rejected orders alike.

use ordergate_base::errors::venue_error;
use ordergate_protocol::{Error, ErrorCode};
use ordergate_venue::Outcome;

/// The rate limit of one category of endpoints is spent.
pub(super) const CATEGORY_SPENT: u64 = 96000;
/// The exchange's own limit, over all its clients, is breached.
pub(super) const GLOBAL_BREACH: u64 = 96001;

/// Refusals for a price, a size or one market's state, which its rules should have foretold.
pub(super) const RULE_CODES: &[&str] =
    &["2004", "2009", "2012", "3067", "6018", "6023", "6042", "6043", "6044", "6045", "6046"];

/// Whether the code is within the ranges of Bullish's tables.
pub(super) fn is_known(code: u64) -> bool {
    matches!(
        code,
        400..=599 | 1001..=1002 | 2001..=2035 | 2104..=2115 | 3001..=3090 | 6001..=6050 | 8300..=8499 | 9001..=9040
            | 9999 | 21000 | 96000 | 96001 | 96100
    )
}

/// The command's nonce or timestamp was refused.
pub(super) fn blames_nonce(code: u64) -> bool {
    matches!(code, 2035 | 9014 | 9015)
}

pub(super) fn reason(code: u64, post_only: bool, text: &str) -> Error {
    let word = match code {
        3064 if post_only => ErrorCode::PostOnly,
        2015 | 2021 => ErrorCode::OpenOrderCap,
        3001 | 3005 | 3006 | 3059 | 3060 => ErrorCode::InsufficientFunds,
        3034 | 3035 => ErrorCode::RateLimited,
        _ => ErrorCode::VenueRejected,
    };
    venue_error(word, &code.to_string(), text)
}

pub(super) fn outcome(code: u64, error: Error) -> Outcome {
    match code {
        _ if blames_nonce(code) => Outcome::TryAgain(Box::new(error)),
        3034 | 3035 | 2106 | 6050 => Outcome::TryAgain(Box::new(error)),
        2005 | 3023 | 3007 => Outcome::Unknown,
        3002 | 3032 => Outcome::Stale(Box::new(error)),
        _ => Outcome::Refused(Box::new(error)),
    }
}
