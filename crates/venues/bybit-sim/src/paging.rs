//! The parameters that REST's lists share: sizes, cursors and spans of time.

use std::ops::RangeInclusive;

use ordergate_sim::exchange::Request;
use ordergate_sim::row::Row;
use serde_json::{Value, json};

use super::{BAD_PARAMS, Refusal};

pub(super) const DAY: u64 = 86_400_000;
pub(super) const WEEK: u64 = 7 * DAY;

pub(super) fn number(request: &Request, name: &str) -> Result<Option<u64>, Refusal> {
    request.query(name).filter(|text| !text.is_empty()).map(|text| text.parse().map_err(|_| BAD_PARAMS)).transpose()
}

/// A `limit` above the maximum is cut down to it.
pub(super) fn limit(request: &Request, usual: usize, most: usize) -> Result<usize, Refusal> {
    let asked = number(request, "limit")?.filter(|limit| *limit > 0);
    Ok(asked.map_or(usual, |limit| limit.min(most as u64) as usize))
}

/// From `startTime` to `endTime`, which may be a week apart. Without both, it is `usual` long.
pub(super) fn period(now: u64, request: &Request, usual: u64) -> Result<RangeInclusive<u64>, Refusal> {
    match (number(request, "startTime")?, number(request, "endTime")?) {
        (Some(start), Some(end)) if end < start || end - start > WEEK => {
            Err((10001, "The time range between startTime and endTime cannot exceed 7 days"))
        }
        (Some(start), end) => Ok(start..=end.unwrap_or(start.saturating_add(usual))),
        (None, end) => Ok(end.unwrap_or(now).saturating_sub(usual)..=end.unwrap_or(now)),
    }
}

/// It leads to the rows after `id`, and comes already percent-encoded.
pub(super) fn cursor(id: u64) -> String {
    format!("at%3A{id}")
}

/// Newest first. The last rows still carry a cursor.
pub(super) fn page<T>(
    request: &Request,
    (usual, most): (usize, usize),
    items: impl Iterator<Item = (u64, T)>,
    row: impl Fn(T) -> Row,
) -> Result<Value, Refusal> {
    let before = request
        .query("cursor")
        .filter(|cursor| !cursor.is_empty())
        .map(|cursor| cursor.strip_prefix("at:").and_then(|id| id.parse().ok()).ok_or(BAD_PARAMS))
        .transpose()?;
    let wanted = items.filter(|(id, _)| before.is_none_or(|before| *id < before)).take(limit(request, usual, most)?);
    let (ids, rows): (Vec<u64>, Vec<Value>) = wanted.map(|(id, item)| (id, row(item).value())).unzip();
    let cursor = ids.last().copied().map(cursor).unwrap_or_default();
    Ok(json!({"category": request.query("category").unwrap_or_default(), "list": rows, "nextPageCursor": cursor}))
}
