//! Which of Bybit's public readings are kept, and what old ones can still answer.

use std::time::Duration;

use ordergate_base::json::object::Object;
use ordergate_base::time::secs;
use ordergate_native::public::{Kept, Key};
use ordergate_native::text;

use super::TICKERS;
use crate::Category;
use crate::native::answer::Done;

/// Trading rules seldom change, so an old reading is better than none. That is not so of prices.
fn is_rules(path: &str) -> bool {
    matches!(path, "/v5/market/instruments-info" | "/v5/market/risk-limit")
}

pub(super) fn lifetime(Key { path, query }: &Key) -> Option<Duration> {
    match path.as_str() {
        path if is_rules(path) => Some(secs(60)),
        TICKERS if !query.contains_key("symbol") => Some(secs(1)),
        _ => None,
    }
}

/// For when Bybit cannot be asked: the rules as they were last read, however long ago.
pub(super) fn last_rules(kept: &Kept, key: &Key) -> Option<Done> {
    if !is_rules(&key.path) {
        return None;
    }
    kept.last(key).map(Done::Verbatim).or_else(|| rows_of_one_symbol(kept, key))
}

/// From the latest reading that has any, such as a page of the whole list.
fn rows_of_one_symbol(kept: &Kept, Key { path, query }: &Key) -> Option<Done> {
    let category = Category::parse(query.get("category")?)?;
    let symbol = query.get("symbol")?;
    if query.keys().any(|name| !["category", "symbol", "limit"].contains(&name.as_str())) {
        return None;
    }
    let is_alike = |other: &Key| other.path == *path && other.query.get("category") == query.get("category");
    let rows = kept.latest_first(is_alike).find_map(|body| {
        let mut rows = Object::parse(text(body)).object("result").array("list")?;
        rows.retain(|row| Object::parse(row).text("symbol") == *symbol);
        (!rows.is_empty()).then(|| rows.join(","))
    })?;
    let cursor = if category == Category::Spot { "" } else { r#","nextPageCursor":"""# };
    Some(Done::of(format!(r#"{{"category":"{}","list":[{rows}]{cursor}}}"#, category.name())))
}
