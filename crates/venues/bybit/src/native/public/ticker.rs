//! One market's ticker. The stream and REST name and write some of its fields differently.

use std::time::UNIX_EPOCH;

use ordergate_base::json::object::{Object, tree};
use ordergate_native::sockets::Utf8Bytes;
use serde_json::{Map, Value};

use super::book::Book;

const MAX_FIELDS: usize = 200;

/// A future's REST row always has these, empty where they do not apply. The stream leaves them out.
const ALWAYS_IN_A_FUTURES_ROW: [&str; 11] = [
    "basis",
    "basisRate",
    "basisRateYear",
    "curPreListingPhase",
    "deliveryFeeRate",
    "fundingCap",
    "fundingIntervalHour",
    "fundingRate",
    "predictedDeliveryPrice",
    "preOpenPrice",
    "preQty",
];

/// The stream's name, and REST's.
const OPTION_NAMES: [(&str, &str); 7] = [
    ("bidPrice", "bid1Price"),
    ("bidSize", "bid1Size"),
    ("bidIv", "bid1Iv"),
    ("askPrice", "ask1Price"),
    ("askSize", "ask1Size"),
    ("askIv", "ask1Iv"),
    ("markPriceIv", "markIv"),
];

pub(super) struct Ticker {
    /// With every delta merged in.
    fields: Map<String, Value>,
    latest: Utf8Bytes,
}

impl Ticker {
    /// The ticker after a frame, which `text` is. `None` if that is unreadable, or a delta to nothing.
    pub fn after(ticker: Option<Ticker>, frame: &Object<'_>, text: &Utf8Bytes) -> Option<Ticker> {
        let mut fields = if frame.text("type") == "delta" { ticker?.fields } else { Map::new() };
        fields.extend(tree::<Map<_, _>>(frame.raw("data")?)?);
        (fields.len() <= MAX_FIELDS).then(|| Ticker { fields, latest: text.clone() })
    }

    /// For a subscriber who joins late.
    pub fn snapshot(&self) -> Option<String> {
        let mut frame: Map<String, Value> = tree(&self.latest)?;
        frame.insert("type".into(), "snapshot".into());
        frame.insert("data".into(), self.fields.clone().into());
        Some(Value::from(frame).to_string())
    }

    pub fn futures_row(&self) -> Option<Value> {
        let mut row = self.fields.clone();
        row.remove("tickDirection");
        for name in ALWAYS_IN_A_FUTURES_ROW {
            row.entry(name).or_insert("".into());
        }
        for name in ["deliveryTime", "nextFundingTime"] {
            let time = in_milliseconds(row.get(name).and_then(Value::as_str).unwrap_or_default())?;
            row.insert(name.into(), time.into());
        }
        Some(row.into())
    }

    /// Spot's stream lacks the best bid and ask.
    pub fn spot_row(&self, book: &Book) -> Value {
        let mut row = Value::from(self.fields.clone());
        let [[bid, bid_size], [ask, ask_size]] = book.best().map(|level| level.unwrap_or(["", ""]));
        row["bid1Price"] = bid.into();
        row["bid1Size"] = bid_size.into();
        row["ask1Price"] = ask.into();
        row["ask1Size"] = ask_size.into();
        row
    }

    pub fn option_row(&self) -> Value {
        let mut row = self.fields.clone();
        for (streamed, listed) in OPTION_NAMES {
            if let Some(value) = row.remove(streamed) {
                row.insert(listed.into(), value);
            }
        }
        row.into()
    }
}

/// The stream gives a delivery as a date, and no time as nothing. REST has milliseconds, and 0.
fn in_milliseconds(time: &str) -> Option<String> {
    match time {
        "" => Some("0".into()),
        _ if time.bytes().all(|byte| byte.is_ascii_digit()) => Some(time.into()),
        _ => Some(humantime::parse_rfc3339(time).ok()?.duration_since(UNIX_EPOCH).ok()?.as_millis().to_string()),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn after(ticker: Option<Ticker>, frame: Value) -> Ticker {
        let text = Utf8Bytes::from(frame.to_string());
        Ticker::after(ticker, &Object::parse(&text), &text).unwrap()
    }

    #[test]
    fn a_futures_row_has_the_fields_and_forms_of_rest() {
        let row = |data| after(None, json!({"type": "snapshot", "data": data})).futures_row().unwrap();
        let perpetual = row(json!({"tickDirection": "PlusTick", "nextFundingTime": "1800000000000"}));
        assert_eq!([&perpetual["deliveryTime"], &perpetual["basis"]], ["0", ""]);
        assert_eq!((&perpetual["nextFundingTime"], perpetual.get("tickDirection")), (&json!("1800000000000"), None));
        let dated = row(json!({"deliveryTime": "2027-06-25T08:00:00Z", "nextFundingTime": "", "basis": "1"}));
        assert_eq!([&dated["deliveryTime"], &dated["nextFundingTime"], &dated["basis"]], ["1813910400000", "0", "1"]);
    }

    #[test]
    fn a_late_subscribers_snapshot_holds_every_delta() {
        let ticker = after(None, json!({"type": "snapshot", "cs": 1, "data": {"lastPrice": "1", "markPrice": "1"}}));
        let ticker = after(Some(ticker), json!({"type": "delta", "cs": 2, "data": {"lastPrice": "2"}}));
        let whole = json!({"type": "snapshot", "cs": 2, "data": {"lastPrice": "2", "markPrice": "1"}});
        assert_eq!(tree::<Value>(&ticker.snapshot().unwrap()), Some(whole));
    }
}
