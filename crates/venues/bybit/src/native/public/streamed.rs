//! The REST reads that a subscription can answer, and what it answers.

use ordergate_base::json::object::quote;
use ordergate_native::Query;
use ordergate_native::public::{CandleRead, Key, MAX_CANDLES, Range, Source, Topics};
use serde_json::json;

use super::TICKERS;
use super::candles::length_ms;
use super::feed::State;
use crate::Category;
use crate::native::query_of;

const KLINE: &str = "/v5/market/kline";

/// A read of one market.
pub(super) struct Streamed<'a> {
    category: Category,
    symbol: &'a str,
    kind: Kind,
    /// A spot ticker has two topics, and every other read one.
    pub source: Source,
}

#[derive(Clone, Copy)]
enum Kind {
    Book { limit: usize },
    Ticker,
    Candles,
}

/// `None` if it is no number, and `Some(None)` if the query lacks it.
fn number<T: std::str::FromStr>(query: &Query, name: &str) -> Option<Option<T>> {
    query.get(name).map(|text| text.parse()).transpose().ok()
}

impl<'a> Streamed<'a> {
    /// `None` if only the venue can answer.
    pub fn parse(Key { path, query }: &'a Key, now_ms: u64) -> Option<Streamed<'a>> {
        let category = Category::parse(query.get("category")?)?;
        let symbol = query.get("symbol")?.as_str();
        let has_only = |names: &[&str]| {
            query.keys().all(|name| ["category", "symbol"].iter().chain(names).any(|known| known == name))
        };
        let mut candles = None;
        let (kind, topics) = match path.as_str() {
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
                let query = query_of([
                    ("category", category.name()),
                    ("symbol", symbol),
                    ("interval", interval),
                    ("limit", &MAX_CANDLES.to_string()),
                ]);
                candles = Some(CandleRead { range, now_ms, newest_page: Key { path: KLINE.into(), query } });
                (Kind::Candles, vec![format!("kline.{interval}.{symbol}")])
            }
            _ => return None,
        };
        Some(Streamed { category, symbol, kind, source: Source { link: category.name(), topics, candles } })
    }

    /// The `result` of the answer, if its topics are current and hold all of it.
    pub fn result(&self, topics: &Topics) -> Option<String> {
        let category = self.category.name();
        let link = self.source.link;
        let top = self.source.topics.get(1).and_then(|name| {
            topics.read(link, name, |state| match state {
                State::Book(_, book) => book.clone(),
                _ => None,
            })
        });
        topics.read(link, &self.source.topics[0], |state| match (self.kind, state) {
            (Kind::Book { limit }, State::Book(_, Some(book))) => Some(book.result(limit).to_string()),
            (Kind::Ticker, State::Ticker(Some(ticker))) => {
                let row = match self.category {
                    Category::Linear | Category::Inverse => ticker.futures_row()?,
                    Category::Spot => ticker.spot_row(&top?),
                    Category::Option => ticker.option_row(),
                };
                Some(json!({"category": category, "list": [row]}).to_string())
            }
            (Kind::Candles, State::Candles(candles)) => {
                let read = self.source.candles.as_ref()?;
                let rows = candles.read(read.range, read.now_ms)?.join(",");
                Some(format!(r#"{{"category":"{category}","symbol":{},"list":[{rows}]}}"#, quote(self.symbol)))
            }
            _ => None,
        })
    }
}
