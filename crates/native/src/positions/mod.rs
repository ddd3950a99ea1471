//! An account's positions: Bybit's latest row for each, and the books that say whose they are.

mod books;
#[path = "../../../venues/bybit/src/native/records.rs"]
mod parts;
#[path = "../../../venues/bybit/src/native/positions/reads.rs"]
mod reads;
#[path = "../../../venues/bybit/src/native/positions/share.rs"]
mod share;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

pub(super) use self::books::{Books, Holding, Leg};
pub(super) use self::parts::{Part, is_booked, is_payment, part_of};
pub(super) use self::reads::{PATH, list, read_market, read_share};
use ordergate_base::json::object::Object;
use ordergate_base::time::ms;
use ordergate_protocol::{Name, PositionStatus, Side};

use super::bots::Bot;
use super::ledger::Ledger;
use super::market::{Category, Scope};
use super::row::Row;

/// How long a row waits for the fills that explain its size.
const FILL_WAIT: Duration = ms(500);

#[derive(Default)]
pub(super) struct Positions {
    pub books: Books,
    rows: BTreeMap<Leg, KeptRow>,
    /// The legs that the topic has yet to tell of. One with a new row has the time at which that goes in any case.
    untold: BTreeMap<Leg, Option<Instant>>,
    /// Those that Bybit has answered a reading of.
    read: BTreeSet<Category>,
}

struct KeptRow {
    /// In the form of the topic or of REST, whichever came last.
    text: String,
    heard: Instant,
    /// The connection of the private stream that has vouched for it since.
    connection: Option<u64>,
}

impl Positions {
    pub fn on_holding(&mut self, holding: PositionStatus) {
        let leg = self.books.on_holding(holding);
        if self.rows.contains_key(&leg) {
            self.untold.entry(leg).or_default();
        }
    }

    /// A take-profit or a stop-loss that the rows show has changed.
    pub fn on_stop_changed(&mut self, market: &Name, side: Side) {
        let legs =
            [None, Some(if side == Side::Sell { 1 } else { 2 })].map(|index| Leg { market: market.clone(), index });
        for leg in legs.iter().filter(|leg| self.rows.contains_key(leg) && self.books.is_held(leg)) {
            self.untold.entry(leg.clone()).or_default();
        }
    }

    pub fn on_streamed(&mut self, leg: Leg, text: &str, connection: Option<u64>) {
        let now = Instant::now();
        self.rows.insert(leg.clone(), KeptRow { text: text.to_owned(), heard: now, connection });
        self.untold.entry(leg).or_default().get_or_insert(now + FILL_WAIT);
    }

    /// `connection` is the stream's from when the rows were `asked` for.
    pub fn on_read(&mut self, category: Category, rows: &[String], asked: Instant, connection: Option<u64>) {
        self.read.insert(category);
        for text in rows {
            let leg = Leg::of_row(category, &Object::parse(text));
            if self.rows.get(&leg).is_none_or(|kept| kept.heard < asked) {
                self.rows.insert(leg, KeptRow { text: text.clone(), heard: asked, connection });
            }
        }
    }

    pub fn is_followed(&self, leg: &Leg, connection: u64) -> bool {
        self.rows.get(leg).is_some_and(|kept| kept.connection == Some(connection))
    }

    fn agrees(&self, leg: &Leg, text: &str) -> bool {
        share::size_of(&Object::parse(text)) == self.books.total(leg)
    }

    /// The rows that the topic is to tell now, in its form. A row and the fills behind it come in either order.
    pub fn take_due(&mut self) -> Vec<(Leg, String)> {
        let mut untold = std::mem::take(&mut self.untold);
        let mut due = Vec::new();
        untold.retain(|leg, at_the_latest| {
            let text = &self.rows[leg].text;
            let is_due = self.agrees(leg, text) || at_the_latest.is_some_and(|at| Instant::now() >= at);
            due.extend(is_due.then(|| (leg.clone(), as_streamed(leg, text))));
            !is_due
        });
        self.untold = untold;
        due
    }

    pub fn row_for(&self, bot: &Bot, ledger: &Ledger, leg: &Leg, text: &str) -> String {
        share::row_for(bot, (&self.books, ledger), leg, text)
    }

    /// The last rows in the scope, in the form of REST. `None` if one that the bot needs is missing.
    fn recall(&self, bot: &Bot, scope: &Scope) -> Option<Vec<String>> {
        let is_in_scope = |leg: &&Leg| scope.covers(&leg.market);
        let rows = self.rows.iter().filter(|(leg, _)| is_in_scope(leg));
        let rows: Vec<_> = rows.map(|(_, kept)| as_listed(&kept.text)).collect();
        let has_each_share = self.books.legs_of(bot).filter(is_in_scope).all(|leg| self.rows.contains_key(leg));
        let may_be_empty = scope.symbol.is_none() && self.read.contains(&scope.category);
        (has_each_share && (may_be_empty || !rows.is_empty())).then_some(rows)
    }
}

fn as_listed(text: &str) -> String {
    let mut row = Row::parse(text).unwrap_or_default();
    row.remove("category");
    row.remove("entryPrice").into_iter().for_each(|price| row.insert("avgPrice", price));
    row.into_text()
}

fn as_streamed(leg: &Leg, text: &str) -> String {
    if Object::parse(text).has("category") {
        return text.to_owned();
    }
    let mut row = Row::parse(text).unwrap_or_default();
    row.insert("category", leg.market.split(':').next());
    row.remove("avgPrice").into_iter().for_each(|price| row.insert("entryPrice", price));
    row.into_text()
}
