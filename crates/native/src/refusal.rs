//! Why a bot's request is not carried out. A dialect gives each cause its venue's code, which bots steer by.

use std::time::Duration;

use ordergate_base::text::printable;
use ordergate_base::time::ms;
use ordergate_protocol::{Error, ErrorCode};

use crate::dialect::Errors;

/// What the gateway's own messages begin with.
const OURS: &str = "ordergate: ";
/// A client may fail on a time to try again that has come by the time it reads it.
const LEAST_WAIT: Duration = ms(250);
/// A client may sleep until then, and can cancel nothing meanwhile.
const LONGEST_WAIT: Duration = ms(3000);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// The request is at fault, in a way that has no cause of its own here.
    Invalid,
    Forbidden,
    UnknownKey,
    BadSignature,
    /// Nothing was done, and the same request may be taken later.
    Later,
    /// It may or may not have been carried out.
    OutcomeUnknown,
    /// The venue has failed to give a result.
    VenueFault,
    UnknownMarket,
    NoSuchOrder,
    NoPosition,
    IdInUse,
    /// An amend asks for a size that the order has filled already.
    NotAboveFilled,
    TooManyStops,
    /// The account has the setting already that the request asks for.
    Unchanged,
}

#[derive(Clone, Debug)]
pub struct Refusal {
    pub cause: Cause,
    /// The code to answer with, where the venue or the dialect has chosen one. Otherwise the cause decides.
    pub venue_code: Option<i64>,
    pub message: String,
    /// With [`Cause::Later`]: when to try again.
    pub wait: Duration,
}

impl Refusal {
    /// The message says that the words are the gateway's.
    pub fn new(cause: Cause, message: impl AsRef<str>) -> Refusal {
        let message = format!("{OURS}{}", printable(message.as_ref(), 400));
        Refusal { cause, venue_code: None, message, wait: LEAST_WAIT }
    }

    /// In the venue's own words.
    pub fn of_venue(cause: Cause, code: i64, message: &str) -> Refusal {
        Refusal { cause, venue_code: Some(code), message: message.to_owned(), wait: LEAST_WAIT }
    }

    /// What a bot is told of one of the engine's errors.
    pub fn of_engine(error: Error, dialect: &dyn Errors) -> Refusal {
        let venue_code = error.venue_code.as_deref().and_then(|code| code.parse().ok());
        if is_passing(&error) || venue_code.is_some_and(|code| dialect.is_passing(code)) {
            let wait = ms(error.retry_after_ms.unwrap_or(0)).clamp(LEAST_WAIT, LONGEST_WAIT);
            return Refusal { wait, ..Refusal::later(error.message) };
        }
        if let Some(code) = venue_code
            && let Some(cause) = dialect.cause_of(code)
        {
            return match &error.venue_message {
                Some(words) => Refusal::of_venue(cause, code, words),
                // It is one of the venue's rules that the gateway has checked.
                None => Refusal::new(cause, dialect.in_own_terms(&error.message)).with_code(code),
            };
        }
        let cause = match error.code {
            ErrorCode::OutcomeUnknown => Cause::OutcomeUnknown,
            ErrorCode::Forbidden => Cause::Forbidden,
            ErrorCode::UnknownMarket => Cause::UnknownMarket,
            ErrorCode::UnknownOrder | ErrorCode::OrderClosed => Cause::NoSuchOrder,
            ErrorCode::DuplicateOrder => Cause::IdInUse,
            ErrorCode::NoPosition => Cause::NoPosition,
            _ => Cause::Invalid,
        };
        match error.code {
            ErrorCode::InvalidOrder | ErrorCode::Unsupported | ErrorCode::BadRequest => {
                Refusal::new(cause, dialect.in_own_terms(&error.message))
            }
            // These messages may quote an order's id, which has to stay as it is.
            _ => Refusal::new(cause, error.message),
        }
    }

    pub fn invalid(message: impl AsRef<str>) -> Refusal {
        Refusal::new(Cause::Invalid, message)
    }

    pub fn forbidden(message: impl AsRef<str>) -> Refusal {
        Refusal::new(Cause::Forbidden, message)
    }

    pub fn later(message: impl AsRef<str>) -> Refusal {
        Refusal::new(Cause::Later, message)
    }

    pub fn unknown(message: impl AsRef<str>) -> Refusal {
        Refusal::new(Cause::OutcomeUnknown, message)
    }

    pub fn with_code(self, code: i64) -> Refusal {
        Refusal { venue_code: Some(code), ..self }
    }

    /// Whether the words are the gateway's, and not the venue's.
    pub fn is_ours(&self) -> bool {
        self.message.starts_with(OURS)
    }

    /// To be given as the cause in another message.
    pub(crate) fn reason(&self, venue: &str) -> String {
        match (self.message.strip_prefix(OURS), self.venue_code) {
            (Some(ours), _) => ours.to_owned(),
            (None, Some(code)) => format!("{venue} answered {code} {}", printable(&self.message, 200)),
            (None, None) => self.message.clone(),
        }
    }

    /// Whether the gateway could not ask the venue, or got no answer.
    pub fn will_pass(&self) -> bool {
        matches!(self.cause, Cause::Later | Cause::OutcomeUnknown | Cause::VenueFault)
    }

    /// Whether it will pass only after longer than any client would wait, as a ban does.
    pub fn will_last(&self) -> bool {
        self.cause == Cause::Later && self.wait == LONGEST_WAIT
    }
}

fn is_passing(error: &Error) -> bool {
    use ErrorCode::*;
    error.retry_after_ms.is_some()
        || matches!(
            error.code,
            Banned
                | CreateBanned
                | Expired
                | Halted
                | JournalUnavailable
                | NoLeader
                | OpenOrderCap
                | QueueFull
                | RateLimited
                | ShuttingDown
                | VenueDown
        )
}
