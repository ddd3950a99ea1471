//! The REST reads that a subscription can answer, and what it answers.

use std::time::Duration;

use ordergate_base::json::object::quote;
use ordergate_base::time::ms;
use serde_json::json;
use tokio::time::Instant;

use super::candles::{MAX_CANDLES, Range, length_ms};
use super::kept::TICKERS;
use super::topic::{CANDLES_SILENCE, Need, State, Status, Topic};
use super::topics::Topics;
use crate::call::Query;
use crate::market::Category;

pub(super) const KLINE: &str = "/v5/market/kline";
/// A quiet book of depth 1 is repeated every 3 s. A topic that is silent for longer may be dead.
const FRESH: Duration = ms(3500);

/// A read of one market.
pub(super) struct Streamed<'a> {
    pub category: Category,
    pub symbol: &'a str,
    pub kind: Kind<'a>,
    /// A spot ticker has two, and every other read one.
    pub topics: Vec<String>,
}

#[derive(Clone, Copy)]
pub(super) enum Kind<'a> {
    Book { limit: usize },
    Ticker,
    Candles { interval: &'a str, range: Range, now_ms: u64 },
}

/// `Some(None)` if the query lacks it.
fn number<T: std::str::FromStr>(query: &Query, name: &str) -> Option<Option<T>> {
    query.get(name).map(|text| text.parse()).transpose().ok()
}

/// Whether a topic is known to be current.
pub(super) fn is_fresh(topic: &Topic, link_heard: Option<Instant>) -> bool {
    match topic.state {
        _ if topic.status != Status::Running || topic.lacks_snapshot() => false,
        State::Candles(_) => {
            link_heard.is_some_and(|heard| heard.elapsed() < FRESH) && topic.heard.elapsed() < CANDLES_SILENCE
        }
        _ => topic.heard.elapsed() < FRESH,
    }
}

impl<'a> Streamed<'a> {
    /// `None` if only the venue can answer.
    pub fn parse(path: &str, query: &'a Query, now_ms: u64) -> Option<Streamed<'a>> {
        let category = Category::parse(query.get("category")?)?;
        let symbol = query.get("symbol")?.as_str();
        let has_only = |names: &[&str]| {
            query.keys().all(|name| ["category", "symbol"].iter().chain(names).any(|known| known == name))
        };
        let (kind, topics) = match path {
            "/v5/market/orderbook" if has_only(&["limit"]) => {
                let (usual, depths): (usize, &[usize]) = match category {
                    Category::Spot => (1, &[1, 50, 200, 1000]),
                    Category::Linear | Category::Inverse => (25, &[1, 50, 200, 1000]),
                    Category::Option => (1, &[25]),
                };
                let limit = number(query, "limit")?.unwrap_or(usual);
                let depth = depths.iter().find(|depth| (1..=**depth).contains(&limit))?;
                (Kind::Book { limit }, vec![format!("orderbook.{depth}.{symbol}")])
            }
            TICKERS if has_only(&[]) => {
                let top = (category == Category::Spot).then(|| format!("orderbook.1.{symbol}"));
                (Kind::Ticker, [format!("tickers.{symbol}")].into_iter().chain(top).collect())
            }
            KLINE if has_only(&["interval", "start", "end", "limit"]) => {
                let interval = query.get("interval")?;
                let limit = number(query, "limit")?.unwrap_or(200);
                let range = Range { start: number(query, "start")?, end: number(query, "end")?, limit };
                // A download of history needs no subscription.
                let reach = now_ms.saturating_sub(length_ms(interval)? * MAX_CANDLES as u64);
                if !(1..=MAX_CANDLES).contains(&limit) || range.start.or(range.end).is_some_and(|from| from < reach) {
                    return None;
                }
                (Kind::Candles { interval, range, now_ms }, vec![format!("kline.{interval}.{symbol}")])
            }
            _ => return None,
        };
        Some(Streamed { category, symbol, kind, topics })
    }

    pub fn need(&self) -> Need {
        if matches!(self.kind, Kind::Candles { .. }) { Need::Candles } else { Need::Prices }
    }

    /// Looks at its first topic, if that is current.
    pub fn with_state<T>(&self, topics: &Topics, read: impl FnOnce(&mut State) -> Option<T>) -> Option<T> {
        self.with_state_of(&self.topics[0], topics, read)
    }

    fn with_state_of<T>(&self, name: &str, topics: &Topics, read: impl FnOnce(&mut State) -> Option<T>) -> Option<T> {
        topics.with(self.category.into(), name, |topic, link_heard| {
            is_fresh(topic, link_heard).then(|| read(&mut topic.state))?
        })
    }

    /// The `result` of the answer, if its topics are current and hold all of it.
    pub fn result(&self, topics: &Topics) -> Option<String> {
        let category = self.category.name();
        let top = self.topics.get(1).and_then(|name| {
            self.with_state_of(name, topics, |state| if let State::Book(_, book) = state { book.clone() } else { None })
        });
        self.with_state(topics, |state| match (self.kind, state) {
            (Kind::Book { limit }, State::Book(_, Some(book))) => Some(book.result(limit).to_string()),
            (Kind::Ticker, State::Ticker(Some(ticker))) => {
                let row = match self.category {
                    Category::Linear | Category::Inverse => ticker.futures_row()?,
                    Category::Spot => ticker.spot_row(&top?),
                    Category::Option => ticker.option_row(),
                };
                Some(json!({"category": category, "list": [row]}).to_string())
            }
            (Kind::Candles { range, now_ms, .. }, State::Candles(candles)) => {
                let rows = candles.read(range, now_ms)?.join(",");
                Some(format!(r#"{{"category":"{category}","symbol":{},"list":[{rows}]}}"#, quote(self.symbol)))
            }
            _ => None,
        })
    }
}
