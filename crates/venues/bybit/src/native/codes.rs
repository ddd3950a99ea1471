//! Bybit's code for each refusal. Bots steer by these codes.

use ordergate_base::json::object::Object;
use ordergate_native::{Cause, Errors, Refusal, Response};

use super::{Api, answer};
use crate::Category;
use crate::codes::is_passing;

/// Codes that only this dialect gives.
pub(super) const BAD_TIMESTAMP: i64 = 10002;
pub(super) const NO_SUCH_ROUTE: i64 = 10017;
pub(super) const NO_SUCH_OP: i64 = 10404;
pub(super) const REPEATED_AUTH: i64 = 20001;
pub(super) const DUPLICATE_REQUEST_ID: i64 = 20006;
pub(super) const STOPS_UNCHANGED: i64 = 34040;
pub(super) const POSITION_MODE_UNCHANGED: i64 = 110025;
pub(super) const LEVERAGE_UNCHANGED: i64 = 110043;

const INVALID: i64 = 10001;
/// Lower numbers are HTTP's.
const LOWEST_CODE: i64 = 10000;
/// Any other code means [`Cause::Invalid`], and any other cause has the code [`INVALID`].
const CAUSES: [(Cause, i64); 12] = [
    (Cause::OutcomeUnknown, 10000),
    (Cause::UnknownKey, 10003),
    (Cause::BadSignature, 10004),
    (Cause::Forbidden, 10005),
    (Cause::Later, 10006),
    (Cause::VenueFault, 10016),
    (Cause::NoSuchOrder, 110001),
    (Cause::NoPosition, 110017),
    (Cause::Unchanged, LEVERAGE_UNCHANGED),
    (Cause::TooManyStops, 110061),
    (Cause::NotAboveFilled, 110064),
    (Cause::IdInUse, 110072),
];

fn cause_of(code: i64) -> Cause {
    CAUSES.iter().find(|(_, known)| *known == code).map_or(Cause::Invalid, |(cause, _)| *cause)
}

/// The `retCode` that a bot is told.
pub(super) fn of(refusal: &Refusal) -> i64 {
    let of_cause = || CAUSES.iter().find(|(cause, _)| *cause == refusal.cause).map_or(INVALID, |(_, code)| *code);
    refusal.venue_code.unwrap_or_else(of_cause)
}

/// In the gateway's words.
pub(super) fn refusal(code: i64, message: impl AsRef<str>) -> Refusal {
    Refusal::new(cause_of(code), message).with_code(code)
}

pub(super) fn in_bybits_words(code: i64, message: &str) -> Refusal {
    Refusal::of_venue(cause_of(code), code, message)
}

/// Spot and options have codes of their own.
pub(super) fn for_category(refusal: Refusal, category: Category) -> Refusal {
    match (category, refusal.cause) {
        (Category::Spot, Cause::NoSuchOrder) => refusal.with_code(170213),
        (Category::Spot, Cause::IdInUse) => refusal.with_code(170141),
        (Category::Spot, Cause::NotAboveFilled) => refusal.with_code(170313),
        (Category::Spot, Cause::UnknownMarket) => refusal.with_code(170121),
        (Category::Option, Cause::UnknownMarket) => refusal.with_code(110023),
        _ => refusal,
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

impl Errors for Api {
    fn venue(&self) -> &'static str {
        "Bybit"
    }

    fn refuse(&self, refusal: Refusal, now_ms: u64) -> Response {
        answer::response(&Err(refusal), None, now_ms)
    }

    fn cause_of(&self, code: i64) -> Option<Cause> {
        (code >= LOWEST_CODE).then(|| cause_of(code))
    }

    fn is_passing(&self, code: i64) -> bool {
        is_passing(code)
    }

    fn check_response(&self, status: u16, body: &str, is_read: bool) -> Result<(), Refusal> {
        let body = Object::parse(body);
        match (status, body.whole("retCode")) {
            (200, Some(code)) if is_passing(code) => {
                Err(Refusal::later(format!("Bybit answered {code} {}", body.text("retMsg"))))
            }
            (200, Some(_)) => Ok(()),
            (403 | 429, _) => Err(Refusal::later(format!("Bybit answered HTTP {status}"))),
            (400..500, _) => Err(Refusal::invalid(format!("Bybit answered HTTP {status}"))),
            _ => {
                let cause = if is_read { Cause::VenueFault } else { Cause::OutcomeUnknown };
                Err(Refusal::new(cause, format!("Bybit answered HTTP {status}, and no result")))
            }
        }
    }

    fn refusal_in(&self, body: &str) -> Option<Refusal> {
        let reply = Object::parse(body);
        let code = reply.whole("retCode").filter(|code| *code != 0)?;
        Some(in_bybits_words(code, &reply.text("retMsg")))
    }

    fn in_own_terms(&self, message: &str) -> String {
        in_bybits_terms(message)
    }
}

#[cfg(test)]
mod tests {
    use ordergate_base::errors::venue_error;
    use ordergate_protocol::{Error, ErrorCode};

    use super::*;

    #[test]
    fn only_what_will_pass_is_10006() {
        let code = |error| of(&Refusal::of_engine(error, &Api::default()));
        let own = |kind| code(Error::new(kind, ""));
        assert_eq!([ErrorCode::Expired, ErrorCode::Halted, ErrorCode::ShuttingDown].map(own), [10006; 3]);
        assert_eq!([ErrorCode::RiskLimit, ErrorCode::OutcomeUnknown].map(own), [10001, 10000]);
        let of_venue = |number| code(venue_error(ErrorCode::VenueRejected, number, "words"));
        assert_eq!(["10002", "110079", "110007", "404"].map(of_venue), [10006, 10006, 110007, 10001]);
    }
}
