//! Answers in Bybit's form: the envelope of a body, and the limit headers.

use bytes::Bytes;
use ordergate_base::json::object::quote;
use ordergate_base::time::millis;
use ordergate_native::shares::Share;
use ordergate_native::{Cause, Refusal, Response};

use super::codes;
use crate::Category;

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

pub(super) fn response(answer: &Answer, share: Option<Share>, now_ms: u64) -> Response {
    Response { headers: headers(share, answer, now_ms), body: envelope(answer, now_ms) }
}

/// The body of a REST response.
fn envelope(answer: &Answer, now_ms: u64) -> Bytes {
    let (code, message, result, more) = match answer {
        Ok(Done::Verbatim(body)) => return body.clone(),
        Ok(Done::Result(result, more)) => (0, "OK", result.as_str(), more.as_str()),
        Err(refusal) => (codes::of(refusal), refusal.message.as_str(), "{}", "{}"),
    };
    let message = quote(message);
    format!(r#"{{"retCode":{code},"retMsg":{message},"result":{result},"retExtInfo":{more},"time":{now_ms}}}"#).into()
}

/// A refusal that will pass has nothing left, and a reset time in the future.
pub(super) fn headers(share: Option<Share>, answer: &Answer, now_ms: u64) -> Vec<(&'static str, String)> {
    let wait_ms = match answer {
        Err(refusal) if refusal.cause == Cause::Later => Some(millis(refusal.wait)),
        _ => None,
    };
    let mut headers = Vec::new();
    if let Some(Share { limit, left }) = share {
        headers.push(("X-Bapi-Limit", limit.to_string()));
        headers.push(("X-Bapi-Limit-Status", if wait_ms.is_some() { 0 } else { left }.to_string()));
    }
    if share.is_some() || wait_ms.is_some() {
        headers.push(("X-Bapi-Limit-Reset-Timestamp", (now_ms + wait_ms.unwrap_or(0)).to_string()));
    }
    headers.push(("Timenow", now_ms.to_string()));
    headers
}
