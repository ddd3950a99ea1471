//! Brings into the ledger what no order of ours has done: other people's trades, the venue's forced closes, and whatever
//! else a reading shows.
//!
//! A reading is the venue's answer when asked for its positions or balances. `readings` decides when a difference from
//! the ledger is to be believed, and `clues` keeps the fills that may explain it.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, PositionCause, Side};
use ordergate_records::KEPT_TRADES;
use ordergate_venue::{Author, Execution, Forced, Leg, MarketId, Position};
use rustc_hash::FxHashMap;

use super::clues::{Clues, change_of, sum_of};
use super::history::FillKey;
use super::ledger::{Ledger, Posting, Trade};
use super::readings::{Evidence, READING_LAG, Reading, Readings, Seen};
use super::{Contract, along};
use crate::recent::Recent;

/// A market that has been unlisted for this long has expired. A shorter absence may be only a suspension.
const LONG_GONE: Duration = secs(86_400);

pub(super) struct Reconciler {
    readings: FxHashMap<Leg, Readings>,
    clues: Clues,
    /// The latest fills that are in the books. The venue may list one again when its order is long forgotten.
    booked: Recent,
    /// The orders whose fills a reading has booked as trades by hand. A venue may say only later that one was forced.
    taken_as_manual: Recent,
    /// A reading has put into the books all that was traded up to this time at the venue.
    read_until_ms: u64,
}

/// The ledger, and the market that is being reconciled.
pub(super) struct Page<'a> {
    pub ledger: &'a mut Ledger,
    pub market: MarketId,
    pub contract: &'a Contract,
}

/// The circumstances of a reading.
pub struct Occasion<'a> {
    pub now: Time,
    pub asked: Time,
    /// That time by the venue's clock.
    pub asked_ms: u64,
    /// No earlier reading has booked a fill made after this time at the venue. So if the journal lacks such a fill, it
    /// is surely not in the books.
    pub news_after_ms: Option<u64>,
    /// Since when an order of ours in a market may have fills that we have not heard of.
    pub unheard_since: &'a dyn Fn(MarketId) -> Time,
    /// Whether the venue no longer lists a market, as when a contract has expired.
    pub has_ended: &'a dyn Fn(MarketId) -> bool,
}

/// What a reading shows beyond the books, on one leg.
struct Difference {
    /// The venue's position less ours.
    qty: Decimal,
    /// The venue's entry price, if it gives one and the books were flat.
    price: Option<Decimal>,
    /// No fill that we have heard of came near the reading.
    is_quiet: bool,
    /// The leg belongs to the mode that the market is in. A fill does not say which leg it was on.
    is_in_use: bool,
}

impl Occasion<'_> {
    /// Whether the reading surely includes every fill that the ledger has for the market.
    pub(super) fn is_quiet(&self, ledger: &Ledger, market: MarketId) -> bool {
        ledger.moved(market) + READING_LAG <= self.asked
    }
}

impl Default for Reconciler {
    fn default() -> Reconciler {
        Reconciler {
            readings: FxHashMap::default(),
            clues: Clues::default(),
            booked: Recent::new(KEPT_TRADES as usize),
            taken_as_manual: Recent::new(KEPT_TRADES as usize),
            read_until_ms: 0,
        }
    }
}

impl Reconciler {
    pub fn readings(&self, leg: Leg) -> Readings {
        self.readings.get(&leg).copied().unwrap_or_default()
    }

    pub fn read_until_ms(&self) -> u64 {
        self.read_until_ms
    }

    pub fn unsettled_since_ms(&self, now: Time) -> Option<u64> {
        self.clues.oldest_ms(now)
    }

    pub fn doubt(&mut self, now: Time, market: MarketId) {
        for leg in Leg::all(market) {
            self.readings.entry(leg).or_default().doubt(now);
        }
    }

    pub fn on_gap(&mut self, market: MarketId) {
        if let Some(readings) = self.readings.get_mut(&Leg::net(market)) {
            readings.is_read = false;
        }
    }

    /// The fill is in the books as one of our own orders', or an earlier run has booked it.
    pub fn on_booked(&mut self, fill: &FillKey) {
        self.booked.insert(fill);
    }

    /// The fill's order is ours, so none of its fills is somebody else's.
    pub fn on_own_fill(&mut self, fill: &Execution) {
        self.clues.remove(|_, clue| clue.venue_id == fill.venue_id);
    }

    /// The venue has closed a position itself, as in a liquidation.
    pub fn on_forced(&mut self, now: Time, page: Page<'_>, forced: Forced, fill: &Execution) {
        let Forced { market, side, cause } = forced;
        if self.taken_as_manual.contains(&fill.venue_id) {
            // The next reading books whatever else the order has filled.
            return;
        }
        self.clues.remove(|_, clue| clue.venue_id == fill.venue_id && clue.forced.is_none());
        let hedged = Leg::closed_by(market, side);
        let leg = if page.ledger.holders(hedged).next().is_some() { hedged } else { Leg::net(market) };
        let held_then = page.ledger.as_of(page.contract, leg, fill.time_ms).total(leg);
        if fill.qty > along(side, -held_then) {
            // The books lack some of what it has closed, so they have to catch up first.
            return self.note(now, fill.clone());
        }
        let posting = Posting { leg, change: along(side, fill.qty), cause: Some(cause), trade: Trade::of(fill) };
        self.book(now, page, posting);
    }

    /// Somebody else's fill is booked at once, unless it takes a reading to tell whether or how it counts.
    pub fn on_outside_fill(&mut self, now: Time, page: Page<'_>, leg: Leg, fill: Execution) {
        let may_be_booked_by_reading = fill.time_ms.is_none_or(|time| time <= self.read_until_ms);
        // Whose coins a spot trade has used, only the balance can tell.
        if may_be_booked_by_reading || page.contract.is_spot || self.readings(leg).awaits_fills() {
            return self.note(now, fill);
        }
        if self.take_as_booked(&fill) {
            self.book(now, page, posting_of(leg, &fill));
        }
    }

    /// Keeps a fill that is in nobody's books, to explain what a later reading shows.
    pub fn note(&mut self, now: Time, fill: Execution) {
        let is_ours = matches!(fill.author, Author::Gateway(_));
        if fill.market.is_some() && !is_ours && !self.booked.contains(FillKey::of(&fill)) {
            self.clues.add(now, fill);
        }
    }

    /// Marks the fill as booked. Returns `false` if it was already.
    fn take_as_booked(&mut self, fill: &Execution) -> bool {
        let key = FillKey::of(fill);
        self.clues.remove(|_, clue| FillKey::of(clue) == key);
        self.booked.insert(key)
    }

    fn book(&mut self, now: Time, page: Page<'_>, posting: Posting) {
        page.ledger.post_outside(now, page.contract, &posting);
        self.readings.entry(posting.leg).or_default().on_booked(now);
    }

    pub fn on_positions(&mut self, occasion: &Occasion<'_>, mut page: Page<'_>, rows: &[Position]) -> Reading {
        let market = page.market;
        let is_quiet = occasion.is_quiet(page.ledger, page.market);
        let is_long_gone = self.note_listing(occasion, market).is_some_and(|since| since + LONG_GONE <= occasion.now);
        let is_held = |leg: Leg| {
            page.ledger.holders(leg).next().is_some() || rows.iter().any(|row| row.leg == leg && !row.qty.is_zero())
        };
        let is_hedged = Leg::all(market).into_iter().any(|leg| !leg.is_net() && is_held(leg));
        let mut verdict = Reading::Agrees;
        for leg in Leg::all(market) {
            let row = rows.iter().find(|row| row.leg == leg);
            let total = page.ledger.total(leg);
            let qty = row.map_or(Decimal::ZERO, |row| row.qty).saturating_sub(total);
            let price = if total.is_zero() { row.and_then(|row| row.entry_price) } else { None };
            let is_in_use = if is_hedged { !leg.is_net() } else { leg.is_net() };
            let difference = Difference { qty, price, is_quiet, is_in_use };
            verdict = verdict.max(self.compare(occasion, &mut page, leg, difference));
            // Positions that offset each other get no delivery from the venue.
            if is_quiet && qty.is_zero() && is_long_gone {
                page.ledger.expire(occasion.now, page.contract, leg, None);
            }
        }
        self.drop_old_clues(occasion, market, verdict);
        verdict
    }

    /// Returns since when the venue has not listed the market, if it does not.
    fn note_listing(&mut self, occasion: &Occasion<'_>, market: MarketId) -> Option<Time> {
        let readings = self.readings.entry(Leg::net(market)).or_default();
        if (occasion.has_ended)(market) {
            readings.unlisted_since.get_or_insert(occasion.now);
        } else {
            readings.unlisted_since = None;
        }
        readings.unlisted_since
    }

    /// The balance lacks this much of the spot market's positions.
    pub fn on_coins_lost(
        &mut self,
        occasion: &Occasion<'_>,
        mut page: Page<'_>,
        lost: Decimal,
        is_quiet: bool,
    ) -> Reading {
        let market = page.market;
        let difference = Difference { qty: -lost, price: None, is_quiet, is_in_use: true };
        let verdict = self.compare(occasion, &mut page, Leg::net(market), difference);
        self.drop_old_clues(occasion, market, verdict);
        verdict
    }

    /// Weighs what a reading shows on one leg, and books the difference once it is believed.
    fn compare(&mut self, occasion: &Occasion<'_>, page: &mut Page<'_>, leg: Leg, difference: Difference) -> Reading {
        let &Occasion { now, asked, asked_ms, .. } = occasion;
        let Difference { qty, is_quiet, is_in_use, .. } = difference;

        // Look for fills that add up to the difference. Best are those that are surely not in the books.
        let new_fills = match unbooked_after_ms(occasion, page) {
            Some(after_ms) if is_in_use => self.clues.all_adding_up(leg, after_ms, qty, asked),
            _ => None,
        };
        let are_new = new_fills.is_some();
        let fills = new_fills.or_else(|| self.clues.latest_adding_up(leg, qty));
        let later_fills = self.traded_since_suspicion(leg, qty);
        // Fills that cancel each other out are booked too.
        let has_change = !qty.is_zero() || fills.is_some();

        // Unless other people's fills explain it, the difference may be a fill of our own that has yet to be reported.
        let is_by_others = |fill: &Execution| fill.author == Author::Other && fill.forced.is_none();
        let is_all_by_others = !qty.is_zero() && fills.as_ref().is_some_and(|fills| fills.iter().all(is_by_others));
        let may_be_ours = has_change && !is_all_by_others;
        let unheard_since = if may_be_ours { (occasion.unheard_since)(leg.market) } else { Time::NEVER };

        let verdict = self.readings.entry(leg).or_default().weigh(&Evidence {
            seen: Seen { difference: qty, asked_ms, answered: now },
            asked,
            traded_since: sum_of(&later_fills),
            is_quiet,
            is_explained: fills.is_some(),
            is_certain: are_new && is_all_by_others,
            unheard_since,
        });
        if !has_change || verdict != Reading::Agrees {
            return verdict;
        }
        match fills {
            Some(fills) if are_bookable(page.contract, &fills) => self.book_fills(now, page, leg, &fills),
            _ => self.book_unexplained(occasion, page, leg, difference, later_fills),
        }
        self.read_until_ms = self.read_until_ms.max(asked_ms);
        verdict
    }

    fn book_fills(&mut self, now: Time, page: &mut Page<'_>, leg: Leg, fills: &[Execution]) {
        for fill in fills {
            self.take_as_booked(fill);
            if fill.forced.is_none() {
                self.taken_as_manual.insert(&fill.venue_id);
            }
            page.ledger.post_outside(now, page.contract, &posting_of(leg, fill));
        }
    }

    /// Books a difference that no known fills add up to, as a trade by hand or a delivery.
    ///
    /// `later_fills` are the part of the difference that was traded after a reading first showed the rest.
    fn book_unexplained(
        &mut self,
        occasion: &Occasion<'_>,
        page: &mut Page<'_>,
        leg: Leg,
        difference: Difference,
        mut later_fills: Vec<Execution>,
    ) {
        let Difference { qty, price, .. } = difference;
        let contract = page.contract;
        // They are not booked one by one if the venue's entry price includes them already, or if they cannot be.
        if price.is_some() || !are_bookable(contract, &later_fills) {
            for fill in later_fills.drain(..) {
                self.take_as_booked(&fill);
            }
        }
        let is_delivery = !contract.is_spot && (occasion.has_ended)(leg.market) && price.is_none();
        let cause = Some(if is_delivery { PositionCause::Delivery } else { PositionCause::Manual });
        let change = qty.saturating_sub(sum_of(&later_fills));
        page.ledger.post_outside(occasion.now, contract, &Posting { leg, change, cause, trade: Trade::at(price) });
        self.book_fills(occasion.now, page, leg, &later_fills);
    }

    /// Other people's fills since the last reading, if they have made its difference into this one. While somebody keeps
    /// trading, no two readings are the same.
    fn traded_since_suspicion(&self, leg: Leg, difference: Decimal) -> Vec<Execution> {
        let Some(earlier) = self.readings(leg).suspected() else { return Vec::new() };
        let fills = self.clues.since(leg, &earlier);
        if earlier.difference.saturating_add(sum_of(&fills)) == difference { fills } else { Vec::new() }
    }

    /// Once the books agree with the venue, no earlier fill can explain anything.
    fn drop_old_clues(&mut self, occasion: &Occasion<'_>, market: MarketId, verdict: Reading) {
        if verdict == Reading::Agrees {
            self.clues.remove(|heard, clue| clue.market == Some(market) && heard + READING_LAG <= occasion.asked);
        }
    }
}

/// A fill made after this time at the venue is surely not in the books, if it is still a clue. Of a spot trade that is
/// never known.
fn unbooked_after_ms(occasion: &Occasion<'_>, page: &Page<'_>) -> Option<u64> {
    if page.contract.is_spot {
        return None;
    }
    Some(occasion.news_after_ms?.max(page.ledger.history.forgotten_until_ms()))
}

/// Whether the fills can be booked as they are. In a spot market only sells can: coins bought from outside are spare
/// coins, and nobody's position.
fn are_bookable(contract: &Contract, fills: &[Execution]) -> bool {
    !contract.is_spot || fills.iter().all(|fill| fill.side == Some(Side::Sell))
}

fn posting_of(leg: Leg, fill: &Execution) -> Posting {
    let cause = Some(fill.forced.map_or(PositionCause::Manual, |forced| forced.cause));
    Posting { leg, change: change_of(fill), cause, trade: Trade::of(fill) }
}
