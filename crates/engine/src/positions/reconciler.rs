//! Brings into the ledger what no order of ours has done: other people's trades, the venue's forced closes, and whatever
//! else a reading shows.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, PositionCause, Side};
use ordergate_records::KEPT_TRADES;
use ordergate_venue::{Author, Execution, Forced, Leg, MarketId, Position};
use rustc_hash::FxHashMap;

use super::clues::{Clues, change_of, sum_of};
use super::history::FillKey;
use super::ledger::{Ledger, Posting, Trade};
use super::readings::{READING_LAG, Reading, Readings, Seen, Sighting};
use super::{Contract, along};
use crate::recent::Recent;

/// A venue also stops listing a market that is only suspended.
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

/// The ledger, opened at one market.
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
    /// A fill from after this time of the venue's is news, unless the journal has it. No reading has stood in for it.
    pub news_after_ms: Option<u64>,
    /// Since when an order of ours in a market may have fills that we have not heard of.
    pub unheard_since: &'a dyn Fn(MarketId) -> Time,
    /// Whether the venue no longer lists a market, as when a contract has expired.
    pub has_ended: &'a dyn Fn(MarketId) -> bool,
}

/// What a reading shows beyond the books, on one leg.
struct Difference {
    qty: Decimal,
    /// The venue's, if it gives one.
    price: Option<Decimal>,
    /// No fill that we have heard of came near the reading.
    is_quiet: bool,
    /// The leg belongs to the mode that the market is in. A fill does not say which leg it was on.
    is_in_use: bool,
}

impl Occasion<'_> {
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
        Leg::all(market).into_iter().for_each(|leg| self.readings.entry(leg).or_default().doubt(now));
    }

    pub fn on_gap(&mut self, market: MarketId) {
        self.readings.entry(Leg::net(market)).and_modify(|readings| readings.is_read = false);
    }

    /// The fill is in the books as one of our own orders', or an earlier run has booked it.
    pub fn on_booked(&mut self, fill: &FillKey) {
        self.booked.insert(fill);
    }

    /// The fill's order is ours, so none of its fills is somebody else's.
    pub fn on_own_fill(&mut self, fill: &Execution) {
        self.clues.remove(|_, clue| clue.venue_id == fill.venue_id);
    }

    pub fn on_forced(&mut self, now: Time, page: Page<'_>, Forced { market, side, cause }: Forced, fill: &Execution) {
        if self.taken_as_manual.contains(&fill.venue_id) {
            // The next reading books whatever else the order has filled.
            return;
        }
        self.clues.remove(|_, clue| clue.venue_id == fill.venue_id && clue.forced.is_none());
        let hedged = Leg::closed_by(market, side);
        let leg = if page.ledger.holders(hedged).next().is_some() { hedged } else { Leg::net(market) };
        if fill.qty > along(side, -page.ledger.as_of(page.contract, leg, fill.time_ms).total(leg)) {
            // The books lack some of what it has closed, so they have to catch up first.
            return self.note(now, fill.clone());
        }
        self.book(
            now,
            page,
            Posting { leg, change: along(side, fill.qty), cause: Some(cause), trade: Trade::of(fill) },
        );
    }

    pub fn on_outside_fill(&mut self, now: Time, page: Page<'_>, leg: Leg, fill: Execution) {
        let may_be_read = fill.time_ms.is_none_or(|time| time <= self.read_until_ms);
        // Whose coins a spot trade has used, only the balance can tell.
        if may_be_read || page.contract.is_spot || self.readings(leg).awaits_fills() {
            return self.note(now, fill);
        }
        if self.take_as_booked(&fill) {
            self.book(now, page, posting_of(leg, &fill));
        }
    }

    pub fn note(&mut self, now: Time, fill: Execution) {
        let is_ours = matches!(fill.author, Author::Gateway(_));
        if fill.market.is_some() && !is_ours && !self.booked.contains(FillKey::of(&fill)) {
            self.clues.add(now, fill);
        }
    }

    /// Returns whether it was not before.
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
        let unlisted_since = &mut self.readings.entry(Leg::net(market)).or_default().unlisted_since;
        *unlisted_since = unlisted_since.or(Some(occasion.now)).filter(|_| (occasion.has_ended)(market));
        let is_long_gone = unlisted_since.is_some_and(|since| since + LONG_GONE <= occasion.now);
        let is_held = |leg: Leg| {
            page.ledger.holders(leg).next().is_some() || rows.iter().any(|row| row.leg == leg && !row.qty.is_zero())
        };
        let is_hedged = Leg::all(market).into_iter().any(|leg| !leg.is_net() && is_held(leg));
        let mut verdict = Reading::Agrees;
        for leg in Leg::all(market) {
            let row = rows.iter().find(|row| row.leg == leg);
            let total = page.ledger.total(leg);
            let qty = row.map_or(Decimal::ZERO, |row| row.qty).saturating_sub(total);
            let price = row.and_then(|row| row.entry_price).filter(|_| total.is_zero());
            let difference = Difference { qty, price, is_quiet, is_in_use: leg.is_net() != is_hedged };
            verdict = verdict.max(self.compare(occasion, &mut page, leg, difference));
            // Positions that offset each other get no delivery from the venue.
            if is_quiet && qty.is_zero() && is_long_gone {
                page.ledger.expire(occasion.now, page.contract, leg, None);
            }
        }
        self.close_case(occasion, market, verdict)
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
        self.close_case(occasion, market, verdict)
    }

    fn compare(&mut self, occasion: &Occasion<'_>, page: &mut Page<'_>, leg: Leg, difference: Difference) -> Reading {
        let &Occasion { now, asked, asked_ms, .. } = occasion;
        let Difference { qty, is_quiet, is_in_use, .. } = difference;
        let news_after_ms = news_after_ms(occasion, page).filter(|_| is_in_use);
        let news = news_after_ms.and_then(|after_ms| self.clues.all_adding_up(leg, after_ms, qty, asked));
        let is_news = news.is_some();
        let fills = news.or_else(|| self.clues.latest_adding_up(leg, qty));
        let later_fills = self.traded_since_suspicion(leg, qty);
        let is_different = !qty.is_zero() || fills.is_some();
        let is_anothers = |fill: &Execution| fill.author == Author::Other && fill.forced.is_none();
        let is_beyond_doubt = !qty.is_zero() && fills.as_ref().is_some_and(|fills| fills.iter().all(is_anothers));
        let unheard_since =
            if is_different && !is_beyond_doubt { (occasion.unheard_since)(leg.market) } else { Time::NEVER };
        let verdict = self.readings.entry(leg).or_default().on_sighting(&Sighting {
            seen: Seen { difference: qty, asked_ms, answered: now },
            asked,
            traded_since: sum_of(&later_fills),
            is_quiet,
            is_explained: fills.is_some(),
            is_certain: is_news && is_beyond_doubt,
            unheard_since,
        });
        if !is_different || verdict != Reading::Agrees {
            return verdict;
        }
        match fills.filter(|fills| are_bookable(page.contract, fills)) {
            Some(fills) => self.book_fills(now, page, leg, &fills),
            None => self.book_unexplained(occasion, page, leg, difference, later_fills),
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

    /// `later_fills` are the part of the difference that was traded after a reading first showed the rest.
    fn book_unexplained(
        &mut self,
        occasion: &Occasion<'_>,
        page: &mut Page<'_>,
        leg: Leg,
        Difference { qty, price, .. }: Difference,
        mut later_fills: Vec<Execution>,
    ) {
        let contract = page.contract;
        // They go in with the rest if the venue's entry price covers them too.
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
    fn close_case(&mut self, occasion: &Occasion<'_>, market: MarketId, verdict: Reading) -> Reading {
        if verdict == Reading::Agrees {
            self.clues.remove(|heard, clue| clue.market == Some(market) && heard + READING_LAG <= occasion.asked);
        }
        verdict
    }
}

/// A clue from after this time of the venue's is surely not in the books. Of a spot trade that is never known.
fn news_after_ms(occasion: &Occasion<'_>, page: &Page<'_>) -> Option<u64> {
    let by_the_journal = occasion.news_after_ms.filter(|_| !page.contract.is_spot)?;
    Some(by_the_journal.max(page.ledger.history.forgotten_until_ms()))
}

/// A spot trade may have used the account's other coins as well, and leaves nobody a position.
fn are_bookable(contract: &Contract, fills: &[Execution]) -> bool {
    !contract.is_spot || fills.iter().all(|fill| fill.side == Some(Side::Sell))
}

fn posting_of(leg: Leg, fill: &Execution) -> Posting {
    let cause = Some(fill.forced.map_or(PositionCause::Manual, |forced| forced.cause));
    Posting { leg, change: change_of(fill), cause, trade: Trade::of(fill) }
}
