//! Answers in Bybit's form, and Bybit's code for each of the gateway's errors. Bots steer by these codes.

use std::time::Duration;

use bytes::Bytes;
use ordergate_base::json::object::{Object, quote};
use ordergate_base::text::printable;
use ordergate_base::time::ms;
use ordergate_bybit::is_passing as is_passing_at_bybit;
use ordergate_protocol::{Error, ErrorCode};

use super::market::Category;

/// It may or may not have been carried out.
pub(super) const UNKNOWN: i64 = 10000;
const INVALID: i64 = 10001;
const FORBIDDEN: i64 = 10005;
/// Nothing was done, and the same request may be taken later.
pub(super) const LATER: i64 = 10006;
pub(super) const SERVER_ERROR: i64 = 10016;
const NO_SUCH_ORDER: i64 = 110001;
const NO_POSITION: i64 = 110017;
const ID_IN_USE: i64 = 110072;
const NOT_ABOVE_FILLED: i64 = 110064;
/// What the gateway's own messages begin with.
const OURS: &str = "ordergate: ";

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
    pub is_unknown_symbol: bool,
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

    pub fn page(category: Category, rows: impl Iterator<Item = String>, cursor: &str) -> Done {
        let category = category.name();
        let cursor = quote(cursor);
        let rows = Vec::from_iter(rows).join(",");
        Done::of(format!(r#"{{"category":"{category}","nextPageCursor":{cursor},"list":[{rows}]}}"#))
    }
}

impl Refusal {
    /// The message says that the words are ours.
    pub fn new(code: i64, message: impl AsRef<str>) -> Refusal {
        Refusal::of_bybit(code, &format!("{OURS}{}", printable(message.as_ref(), 400)))
    }

    /// In Bybit's own words.
    pub fn of_bybit(code: i64, message: &str) -> Refusal {
        Refusal { code, message: message.to_owned(), wait: LEAST_WAIT, is_unknown_symbol: false }
    }

    /// What a body of Bybit's holds, unless that is a result.
    pub fn in_body(body: &[u8]) -> Option<Refusal> {
        let reply = Object::parse(str::from_utf8(body).ok()?);
        let code = reply.whole("retCode").filter(|code| *code != 0)?;
        Some(Refusal::of_bybit(code, &reply.text("retMsg")))
    }

    pub fn is_ours(&self) -> bool {
        self.message.starts_with(OURS)
    }

    /// To be given as the cause in another message.
    pub fn reason(&self) -> String {
        match self.message.strip_prefix(OURS) {
            Some(ours) => ours.to_owned(),
            None => format!("Bybit answered {} {}", self.code, printable(&self.message, 200)),
        }
    }

    /// Whether the gateway could not ask Bybit, or got no answer.
    pub fn will_pass(&self) -> bool {
        matches!(self.code, LATER | UNKNOWN | SERVER_ERROR)
    }

    /// Whether no client would wait for it to pass, as with a ban.
    pub fn will_last(&self) -> bool {
        self.code == LATER && self.wait == LONGEST_WAIT
    }

    pub fn no_position(message: impl AsRef<str>) -> Refusal {
        Refusal::new(NO_POSITION, message)
    }

    pub fn not_above_filled(message: impl AsRef<str>) -> Refusal {
        Refusal::new(NOT_ABOVE_FILLED, message)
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

    pub fn is_for_no_position(&self) -> bool {
        self.code == NO_POSITION && self.is_ours()
    }

    pub fn is_gone(&self) -> bool {
        self.code == NO_SUCH_ORDER
    }

    /// Spot and options have codes of their own.
    pub fn worded_for(self, category: Category) -> Refusal {
        let code = match (category, self.code) {
            (Category::Spot, NO_SUCH_ORDER) => 170213,
            (Category::Spot, ID_IN_USE) => 170141,
            (Category::Spot, NOT_ABOVE_FILLED) => 170313,
            (Category::Spot, INVALID) if self.is_unknown_symbol => 170121,
            (Category::Option, INVALID) if self.is_unknown_symbol => 110023,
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
            // Without Bybit's words, it is one of Bybit's rules that the gateway has checked.
            return match &error.venue_message {
                Some(words) => Refusal::of_bybit(code, words),
                None => Refusal::new(code, in_bybits_terms(&error.message)),
            };
        }
        let code = match error.code {
            ErrorCode::OutcomeUnknown => UNKNOWN,
            ErrorCode::Forbidden => FORBIDDEN,
            ErrorCode::UnknownOrder | ErrorCode::OrderClosed => NO_SUCH_ORDER,
            ErrorCode::DuplicateOrder => ID_IN_USE,
            ErrorCode::NoPosition => NO_POSITION,
            _ => INVALID,
        };
        // The other messages may quote an order's id, which has to stay as it is.
        let names_fields =
            matches!(error.code, ErrorCode::InvalidOrder | ErrorCode::Unsupported | ErrorCode::BadRequest);
        let message = if names_fields { in_bybits_terms(&error.message) } else { error.message };
        Refusal { is_unknown_symbol: error.code == ErrorCode::UnknownMarket, ..Refusal::new(code, message) }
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
    use ordergate_base::errors::venue_error;

    use super::*;

    #[test]
    fn only_what_will_pass_is_10006() {
        let code = |error| Refusal::from(error).code;
        let own = |kind| code(Error::new(kind, ""));
        assert_eq!([ErrorCode::Expired, ErrorCode::Halted, ErrorCode::ShuttingDown].map(own), [LATER; 3]);
        assert_eq!([ErrorCode::RiskLimit, ErrorCode::OutcomeUnknown].map(own), [INVALID, UNKNOWN]);
        let of_venue = |number| code(venue_error(ErrorCode::VenueRejected, number, "words"));
        assert_eq!(["10002", "110079", "110007", "404"].map(of_venue), [LATER, LATER, 110007, INVALID]);
    }
}
