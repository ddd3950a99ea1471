//! Answers in Bybit's form, and Bybit's code for each of the gateway's errors. Bots steer by these codes.

use std::time::Duration;

use bytes::Bytes;

use super::market::Category;
use crate::base::text::printable;
use crate::base::time::ms;
use crate::json::object::quote;
use crate::protocol::{Error, ErrorCode};
use crate::venue::is_passing_at_bybit;

/// It may or may not have been carried out.
pub(super) const UNKNOWN: i64 = 10000;
const INVALID: i64 = 10001;
const FORBIDDEN: i64 = 10005;
/// Nothing was done, and the same request may be taken later.
pub(super) const LATER: i64 = 10006;
const NO_SUCH_ORDER: i64 = 110001;
const NO_POSITION: i64 = 110017;
const ID_IN_USE: i64 = 110072;

/// pybit fails on a reset time that has come by the time it reads it.
const LEAST_WAIT: Duration = ms(250);
/// pybit sleeps until then, and can cancel nothing meanwhile.
const LONGEST_WAIT: Duration = ms(3000);

#[derive(Clone, Debug)]
pub(super) struct Refusal {
    pub code: i64,
    pub message: String,
    /// With [`LATER`]: when to try again.
    pub wait: Duration,
}

pub(super) enum Done {
    /// `result` and `retExtInfo`, as JSON.
    Result(String, String),
    /// A whole body of Bybit's.
    Verbatim(Bytes),
}

pub(super) type Answer = Result<Done, Refusal>;

impl Done {
    pub fn of(result: impl ToString) -> Done {
        Done::Result(result.to_string(), "{}".into())
    }
}

impl Refusal {
    /// The message says that the words are ours.
    pub fn new(code: i64, message: impl AsRef<str>) -> Refusal {
        Refusal { code, message: format!("ordergate: {}", printable(message.as_ref(), 400)), wait: LEAST_WAIT }
    }

    pub fn invalid(message: impl AsRef<str>) -> Refusal {
        Refusal::new(INVALID, message)
    }

    pub fn forbidden(message: impl AsRef<str>) -> Refusal {
        Refusal::new(FORBIDDEN, message)
    }

    pub fn later(message: impl AsRef<str>) -> Refusal {
        Refusal::new(LATER, message)
    }

    pub fn unknown(message: impl AsRef<str>) -> Refusal {
        Refusal::new(UNKNOWN, message)
    }

    pub fn no_such_order(message: impl AsRef<str>) -> Refusal {
        Refusal::new(NO_SUCH_ORDER, message)
    }

    pub fn is_gone(&self) -> bool {
        self.code == NO_SUCH_ORDER
    }

    /// Spot has codes of its own.
    pub fn worded_for(self, category: Category) -> Refusal {
        let code = match (category, self.code) {
            (Category::Spot, NO_SUCH_ORDER) => 170213,
            (Category::Spot, ID_IN_USE) => 170141,
            (_, code) => code,
        };
        Refusal { code, ..self }
    }
}

fn will_pass(error: &Error, venue_code: Option<i64>) -> bool {
    use ErrorCode::*;
    let is_passing_state = matches!(
        error.code,
        Expired | Banned | CreateBanned | VenueDown | QueueFull | JournalUnavailable | ShuttingDown | RateLimited
    );
    is_passing_state
        || matches!(error.code, Halted | OpenOrderCap | NoLeader)
        || error.retry_after_ms.is_some()
        || venue_code.is_some_and(is_passing_at_bybit)
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Refusal {
        let venue_code = error.venue_code.as_deref().and_then(|code| code.parse().ok());
        if will_pass(&error, venue_code) {
            let wait = ms(error.retry_after_ms.unwrap_or(0)).clamp(LEAST_WAIT, LONGEST_WAIT);
            return Refusal { wait, ..Refusal::later(error.message) };
        }
        // Lower ones are HTTP's.
        if let Some(code) = venue_code.filter(|code| *code >= UNKNOWN) {
            return Refusal { code, message: error.venue_message.unwrap_or_default().into(), wait: LEAST_WAIT };
        }
        let code = match error.code {
            ErrorCode::OutcomeUnknown => UNKNOWN,
            ErrorCode::Forbidden => FORBIDDEN,
            ErrorCode::UnknownOrder | ErrorCode::OrderClosed => NO_SUCH_ORDER,
            ErrorCode::DuplicateOrder => ID_IN_USE,
            ErrorCode::NoPosition => NO_POSITION,
            _ => INVALID,
        };
        Refusal::new(code, in_bybits_terms(&error.message))
    }
}

/// The engine's messages name an order's fields as the Unix socket does.
pub(super) fn in_bybits_terms(message: &str) -> String {
    const NAMES: [(&str, &str); 8] = [
        ("trigger_price", "triggerPrice"),
        ("trigger_direction", "triggerDirection"),
        ("trailing_distance", "trailingStop"),
        ("activation_price", "activePrice"),
        ("take_profit", "takeProfit"),
        ("stop_loss", "stopLoss"),
        ("position_index", "positionIdx"),
        ("reduce_only", "reduceOnly"),
    ];
    NAMES.iter().fold(message.to_owned(), |message, (ours, bybits)| message.replace(ours, bybits))
}

/// The body of a REST response.
pub(super) fn envelope(answer: &Answer, now_ms: u64) -> Bytes {
    let (code, message, result, more) = match answer {
        Ok(Done::Verbatim(body)) => return body.clone(),
        Ok(Done::Result(result, more)) => (0, "OK", result.as_str(), more.as_str()),
        Err(refusal) => (refusal.code, refusal.message.as_str(), "{}", "{}"),
    };
    let message = quote(message);
    format!(r#"{{"retCode":{code},"retMsg":{message},"result":{result},"retExtInfo":{more},"time":{now_ms}}}"#).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_will_pass_is_10006() {
        let code = |error| Refusal::from(error).code;
        let own = |kind| code(Error::new(kind, ""));
        assert_eq!([ErrorCode::Expired, ErrorCode::Halted, ErrorCode::ShuttingDown].map(own), [LATER; 3]);
        assert_eq!([ErrorCode::RiskLimit, ErrorCode::OutcomeUnknown].map(own), [INVALID, UNKNOWN]);
        let of_venue = |number| code(Error::from_venue(ErrorCode::VenueRejected, number, "words"));
        assert_eq!(["10002", "110079", "110007", "404"].map(of_venue), [LATER, LATER, 110007, INVALID]);
    }
}
