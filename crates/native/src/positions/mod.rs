//! An account's positions: the venue's latest row for each, and the books that say whose they are.

mod books;
mod reads;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use ordergate_base::time::ms;
use ordergate_protocol::{Decimal, Name, PositionStatus, Side};
use tokio::time::Instant;

pub(crate) use self::books::Split;
pub use self::books::{Books, Holding, Leg};
pub(crate) use self::reads::read_share;
pub use self::reads::{add_unlisted, await_shares};
use crate::bots::Caller;
use crate::dialect::AccountData;
use crate::ledger::Ledger;
use crate::stops::{StopKind, position_stops};

/// How long a row waits for the fills that explain its size.
const FILL_WAIT: Duration = ms(500);

/// The venue's row of the account's whole position.
#[derive(Clone)]
pub struct PositionRow {
    pub leg: Leg,
    /// Short is negative.
    pub size: Decimal,
    /// In the form of the stream or of REST.
    pub text: String,
}

/// How a position's row differs for one bot.
pub struct PositionView {
    /// `None` if the whole position is the bot's.
    pub share: Option<Holding>,
    /// The trigger prices of its own stops for all of that. The latest is last.
    pub stops: Vec<(StopKind, Decimal)>,
}

pub struct Positions {
    pub books: Books,
    rows: BTreeMap<Leg, KeptRow>,
    /// The legs whose change the bots' streams have yet to show. If the change is a new row, it has the time at which
    /// that is sent even though the books do not agree with it.
    unsent: BTreeMap<Leg, Option<Instant>>,
}

struct KeptRow {
    row: PositionRow,
    heard: Instant,
    /// The connection of the private stream that would have told of any change since.
    connection: Option<u64>,
}

impl Positions {
    pub(crate) fn new(dialect: Rc<dyn AccountData>) -> Positions {
        Positions { books: Books::new(dialect), rows: BTreeMap::new(), unsent: BTreeMap::new() }
    }

    pub(crate) fn on_holding(&mut self, holding: PositionStatus) {
        let leg = self.books.on_holding(holding);
        if self.rows.contains_key(&leg) {
            self.unsent.entry(leg).or_default();
        }
    }

    /// A take-profit or a stop-loss that the rows show has changed. `side` is the stop's own.
    pub(crate) fn on_stop_changed(&mut self, market: &Name, side: Side) {
        let hedged = if side == Side::Sell { Leg::LONG } else { Leg::SHORT };
        for index in [None, Some(hedged)] {
            let leg = Leg { market: market.clone(), index };
            if self.rows.contains_key(&leg) && self.books.is_held(&leg) {
                self.unsent.entry(leg).or_default();
            }
        }
    }

    /// `connection` is the private stream's present one.
    pub fn on_streamed(&mut self, row: PositionRow, connection: Option<u64>) {
        let now = Instant::now();
        self.unsent.entry(row.leg.clone()).or_default().get_or_insert(now + FILL_WAIT);
        self.rows.insert(row.leg.clone(), KeptRow { row, heard: now, connection });
    }

    /// `connection` is the private stream's from when the rows were `asked` for.
    pub fn on_read(&mut self, rows: &[PositionRow], asked: Instant, connection: Option<u64>) {
        for row in rows {
            if self.rows.get(&row.leg).is_none_or(|kept| kept.heard < asked) {
                self.rows.insert(row.leg.clone(), KeptRow { row: row.clone(), heard: asked, connection });
            }
        }
    }

    pub(crate) fn is_followed(&self, leg: &Leg, connection: u64) -> bool {
        self.rows.get(leg).is_some_and(|kept| kept.connection == Some(connection))
    }

    fn agrees_with_books(&self, row: &PositionRow) -> bool {
        row.size == self.books.total(&row.leg)
    }

    /// The rows that the bots' streams are to show now. A row and the fills behind it come in either order.
    pub(crate) fn take_rows_to_send(&mut self) -> Vec<PositionRow> {
        let mut to_send = Vec::new();
        for (leg, deadline) in std::mem::take(&mut self.unsent) {
            let row = &self.rows[&leg].row;
            if self.agrees_with_books(row) || deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                to_send.push(row.clone());
            } else {
                self.unsent.insert(leg, deadline);
            }
        }
        to_send
    }

    pub(crate) fn view(&self, bot: &Caller, ledger: &Ledger, row: &PositionRow) -> PositionView {
        let share = (!self.books.is_alone(bot, &row.leg)).then(|| self.books.share(bot, &row.leg));
        let held = share.unwrap_or(Holding { qty: row.size, entry_price: None });
        let stops = match held.closing_side() {
            Some(side) => position_stops(ledger, &bot.name, &row.leg.market, side),
            None => Vec::new(),
        };
        let stops = stops.iter().map(|(kind, stop)| (*kind, stop.state().event.trigger_price.unwrap_or_default()));
        PositionView { share, stops: stops.collect() }
    }

    /// The last rows of the markets that are asked for, for when the venue cannot be asked. `None` if the bot has a
    /// share in one whose row is missing.
    pub fn last_rows(&self, bot: &Caller, is_asked_for: impl Fn(&str) -> bool) -> Option<Vec<PositionRow>> {
        if self.books.legs_of(bot).any(|leg| is_asked_for(&leg.market) && !self.rows.contains_key(leg)) {
            return None;
        }
        let rows = self.rows.values().map(|kept| &kept.row);
        Some(rows.filter(|row| is_asked_for(&row.leg.market)).cloned().collect())
    }
}
