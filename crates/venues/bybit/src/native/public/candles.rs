//! Bybit's candles, as the stream and REST write them.

use ordergate_base::json::object::{self, Object};
use ordergate_native::public::Candles;
use serde_json::json;

/// A month has no fixed length, so its candles are not kept.
pub(super) fn length_ms(interval: &str) -> Option<u64> {
    let minutes = match interval {
        "1" | "3" | "5" | "15" | "30" | "60" | "120" | "240" | "360" | "720" => interval.parse().ok()?,
        "D" => 1440,
        "W" => 7 * 1440,
        _ => return None,
    };
    Some(minutes * 60_000)
}

/// The stream names the values that a row of REST has in order.
pub(super) fn on_frame(candles: &mut Candles, frame: &Object<'_>) {
    let mut pushed: Vec<_> = frame.rows("data").unwrap_or_default().collect();
    pushed.sort_by_key(|row| row.whole::<u64>("start"));
    for row in pushed {
        let texts = ["start", "open", "high", "low", "close", "volume", "turnover"].map(|name| row.text(name));
        let is_complete = texts.iter().all(|text| !text.is_empty());
        match row.whole("start") {
            Some(start) if is_complete => {
                candles.push(start, json!(texts).to_string(), row.flag("confirm") == Some(true));
            }
            _ => candles.clear(),
        }
    }
}

/// The rows of an answer to `market/kline`, each with its start.
pub(super) fn of_page(body: &str) -> Option<Vec<(u64, String)>> {
    let with_start = |row: &str| {
        let start = object::scalar(object::array(row)?.first()?).parse().ok()?;
        Some((start, row.to_owned()))
    };
    Object::parse(body).object("result").array("list")?.into_iter().map(with_start).collect()
}
