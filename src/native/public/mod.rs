//! Public data, fetched once for all bots. A REST read is answered from a subscription while that is known to be
//! current, and otherwise by the venue.

mod book;
mod candles;
mod kept;
mod reads;
mod topic;
mod topics;

use std::rc::Rc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

use self::candles::{Candles, MAX_CANDLES, Range, length_ms};
pub(super) use self::kept::Coins;
use self::kept::{INSTRUMENTS, Key};
use self::reads::Reads;
use self::topic::{State, Status, Topic};
pub(super) use self::topics::Topics;
use super::answer::{Answer, Done};
use super::call::{ANSWER_WITHIN, Query, text};
use super::engine::Engine;
use super::market::Category;
use super::settings::Served;
use crate::base::time::{ms, secs};
use crate::json::object::{Object, quote};

/// A quiet book of depth 1 is repeated every 3 s. A topic that is silent for longer may be dead.
const FRESH: Duration = ms(3500);
/// Bybit pushes a candle at least this often.
const CANDLES_FRESH: Duration = secs(61);
/// How long a read waits for a subscription that has just been asked for.
const START_WAIT: Duration = secs(1);
/// A cancel-all may be waiting for them.
const COINS_WAIT: Duration = secs(1);
const KLINE_PATH: &str = "/v5/market/kline";

pub(super) struct Public {
    pub topics: Topics,
    reads: Rc<Reads>,
}

/// A read of one market.
struct Wanted<'a> {
    category: Category,
    symbol: &'a str,
    query: &'a Query,
}

impl Wanted<'_> {
    /// `Some(None)` if the query lacks it.
    fn number<T: std::str::FromStr>(&self, name: &str) -> Option<Option<T>> {
        self.query.get(name).map(|text| text.parse()).transpose().ok()
    }

    fn has_only(&self, names: &[&str]) -> Option<()> {
        let is_known = |name: &String| ["category", "symbol"].iter().chain(names).any(|known| known == name);
        self.query.keys().all(is_known).then_some(())
    }
}

impl Public {
    pub fn new(engine: Rc<Engine>, account: &Served) -> Public {
        Public { topics: Topics::new(engine.clone(), account.id), reads: Reads::new(engine, account.name.clone()) }
    }

    pub async fn read(&self, path: &str, query: Query, now_ms: u64) -> Answer {
        let deadline = Instant::now() + ANSWER_WITHIN;
        let category = query.get("category").and_then(|name| Category::parse(name));
        let result = match (category, query.get("symbol")) {
            (Some(category), Some(symbol)) => {
                let wanted = Wanted { category, symbol, query: &query };
                match path {
                    "/v5/market/orderbook" => self.book(&wanted).await,
                    "/v5/market/tickers" => self.ticker(&wanted).await,
                    KLINE_PATH => self.candles(&wanted, now_ms, deadline).await,
                    _ => None,
                }
            }
            _ => None,
        };
        if let Some(result) = result {
            return Ok(Done::of(result));
        }
        let key = (path.to_owned(), query);
        let answer = self.reads.get(&key, deadline).await.map(Done::Verbatim);
        answer.or_else(|refusal| self.reads.kept.borrow().last_rules(&key).ok_or(refusal))
    }

    /// From any earlier reading of the instrument, or else from Bybit. `None` if that does not list it, or does not say
    /// within a second.
    pub async fn coins(&self, category: Category, symbol: &str) -> Option<Coins> {
        let known = || self.reads.kept.borrow().coins(category, symbol);
        if known().is_none() {
            let key = key(INSTRUMENTS, [("category", category.name()), ("symbol", symbol)]);
            let _ = timeout(COINS_WAIT, self.reads.get(&key, Instant::now() + ANSWER_WITHIN)).await;
        }
        known()
    }

    /// Starts the topics, and waits a moment for those that are new.
    async fn follow(&self, category: Category, names: &[&str]) -> Option<()> {
        names.iter().try_for_each(|name| self.topics.want(category, name)).ok()?;
        for name in names {
            let asked = self.topics.with(category, name, |topic, _| topic.asked)?;
            self.topics.until_running(category, name, true, asked + START_WAIT).await.ok()?;
        }
        Some(())
    }

    fn while_fresh<T>(&self, category: Category, name: &str, read: impl FnOnce(&State) -> Option<T>) -> Option<T> {
        self.topics.with(category, name, |topic, _| read(&topic.state).filter(|_| topic.heard.elapsed() < FRESH))
    }

    async fn book(&self, wanted: &Wanted<'_>) -> Option<String> {
        wanted.has_only(&["limit"])?;
        let (usual, depths): (usize, &[usize]) = match wanted.category {
            Category::Spot => (1, &[1, 50, 200]),
            Category::Linear | Category::Inverse => (25, &[1, 50, 200, 1000]),
            Category::Option => (1, &[25]),
        };
        let limit = wanted.number("limit")?.unwrap_or(usual);
        let depth = depths.iter().find(|depth| (1..=**depth).contains(&limit))?;
        let name = format!("orderbook.{depth}.{}", wanted.symbol);
        self.follow(wanted.category, &[&name]).await?;
        self.while_fresh(wanted.category, &name, |state| match state {
            State::Book(Some(book)) => Some(book.result(limit).to_string()),
            _ => None,
        })
    }

    /// An option's stream has other fields than its REST row, and spot's lacks the best bid and ask.
    async fn ticker(&self, wanted: &Wanted<'_>) -> Option<String> {
        let Wanted { category, symbol, .. } = *wanted;
        wanted.has_only(&[]).filter(|()| category != Category::Option)?;
        let (name, top) = (format!("tickers.{symbol}"), format!("orderbook.1.{symbol}"));
        let is_spot = category == Category::Spot;
        let names = [name.as_str(), top.as_str()];
        self.follow(category, if is_spot { &names } else { &names[..1] }).await?;
        let mut row = self.while_fresh(category, &name, |state| match state {
            State::Ticker(Some(ticker)) => Some(Value::from(ticker.fields.clone())),
            _ => None,
        })?;
        if is_spot {
            let [[bid, bid_size], [ask, ask_size]] = self.while_fresh(category, &top, |state| match state {
                State::Book(Some(book)) => Some(book.best().map(|level| level.cloned().unwrap_or_default())),
                _ => None,
            })?;
            (row["bid1Price"], row["bid1Size"]) = (bid.into(), bid_size.into());
            (row["ask1Price"], row["ask1Size"]) = (ask.into(), ask_size.into());
        }
        Some(json!({"category": category.name(), "list": [row]}).to_string())
    }

    fn with_candles<T>(
        &self,
        category: Category,
        name: &str,
        read: impl FnOnce(&mut Candles) -> Option<T>,
    ) -> Option<T> {
        self.topics.with(category, name, |topic: &mut Topic, link_heard| {
            let is_fresh =
                link_heard.is_some_and(|heard| heard.elapsed() < FRESH) && topic.heard.elapsed() < CANDLES_FRESH;
            match &mut topic.state {
                State::Candles(candles) if is_fresh && topic.status == Status::Running => read(candles),
                _ => None,
            }
        })
    }

    async fn candles(&self, wanted: &Wanted<'_>, now_ms: u64, deadline: Instant) -> Option<String> {
        let Wanted { category, symbol, query } = *wanted;
        wanted.has_only(&["interval", "start", "end", "limit"])?;
        let limit = Some(wanted.number("limit")?.unwrap_or(200)).filter(|limit| (1..=MAX_CANDLES).contains(limit))?;
        let (range, interval) =
            (Range { start: wanted.number("start")?, end: wanted.number("end")?, limit }, query.get("interval")?);
        // A download of history needs no subscription.
        let reach = now_ms.saturating_sub(length_ms(interval)? * MAX_CANDLES as u64);
        if range.start.or(range.end).is_some_and(|from| from < reach) {
            return None;
        }
        let name = format!("kline.{interval}.{symbol}");
        self.follow(category, &[&name]).await?;
        let needs_reading = |held: &Candles| held.needs_reading(range, now_ms);
        if let Some(breaks) = self.with_candles(category, &name, |held| needs_reading(held).then(|| held.breaks())) {
            let newest = [("category", category.name()), ("symbol", symbol), ("interval", interval), ("limit", "1000")];
            let body = self.reads.get(&key(KLINE_PATH, newest), deadline).await.ok()?;
            let page = Object::parse(text(&body)).object("result").array("list")?;
            self.with_candles(category, &name, |held| needs_reading(held).then(|| held.on_history(breaks, &page)));
        }
        let rows = self.with_candles(category, &name, |held| Some(held.read(range, now_ms)?.join(",")))?;
        Some(format!(r#"{{"category":"{}","symbol":{},"list":[{rows}]}}"#, category.name(), quote(symbol)))
    }
}

fn key<const N: usize>(path: &str, query: [(&str, &str); N]) -> Key {
    (path.to_owned(), query.map(|(name, value)| (name.to_owned(), value.to_owned())).into())
}
