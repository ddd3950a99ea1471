//! What the venue says about orders: answers, reports and fills, in any order and any number of times.

use std::time::Duration;

use super::chase::{ANSWER_WAIT, pause};
use super::{Account, Foreign, UNOWNED};
use crate::base::time::{Time, secs};
use crate::engine::order::{Cancel, Leg, Order, OrderKey, Phase};
use crate::engine::shared::{Shared, blend};
use crate::net::wire::WireId;
use crate::protocol::{Decimal, Error, ErrorCode, FillEvent, Name, OrderState, OrderType, Place, Side};
use crate::venue::{AmendStyle, Execution, MarketId, Outcome, Report, Status, Verb};

const MAX_LEGS: usize = 8;
const MAX_PARKED: usize = 5000;
const PARK_TIME: Duration = secs(120);
const MAX_FOREIGN: usize = 50_000;

impl Account {
    pub(super) fn on_outcome(&mut self, sh: &mut Shared, wire: WireId, outcome: Outcome) {
        let Some((key, verb)) = self.by_wire.get(&wire).copied() else { return };
        let Some(order) = self.orders.get(&key).filter(|order| !order.is_final()) else { return };
        let (now, latest) = (sh.now, order.live.wires.last() == Some(&wire));
        let outcome = match outcome {
            Outcome::Refused(error) => Outcome::Refused(self.clean(error)),
            Outcome::TryAgain(error) => Outcome::TryAgain(self.clean(error)),
            Outcome::Stale(error) => Outcome::Stale(self.clean(error)),
            other => other,
        };
        match (verb, outcome) {
            (Verb::Place, Outcome::Received(Some(id))) if order.venue_id().is_none() => self.learn_id(sh, key, id),
            (_, Outcome::Received(_)) | (Verb::Place, Outcome::Done) => {}
            (_, Outcome::Unknown) => self.doubt(sh, key),
            // Once it is open or has traded, a late refusal is no proof that it is gone.
            (Verb::Place, _) if order.phase == Phase::Open || !order.filled().is_zero() => {
                self.change(sh, key, |order| order.check_by(now))
            }
            (Verb::Place, Outcome::Refused(error) | Outcome::TryAgain(error) | Outcome::Stale(error)) => {
                self.change(sh, key, |order| order.reject(now, error));
            }
            (Verb::Amend, _) if order.amending.as_ref().is_none_or(|amend| amend.wire != wire) => {}
            (Verb::Amend, Outcome::Done) => self.change(sh, key, |order| {
                if let Some(amend) = order.amending.take() {
                    (order.price, order.size) = (amend.price, amend.size);
                }
                relax(order);
            }),
            (Verb::Amend, Outcome::Refused(error) | Outcome::TryAgain(error)) => self.change(sh, key, |order| {
                (order.amending, order.live.amend_error) = (None, Some(error));
                relax(order);
            }),
            (Verb::Amend, Outcome::Stale(error)) => self.change(sh, key, |order| {
                (order.amending, order.live.amend_error) = (None, Some(error));
                order.check_by(now + ANSWER_WAIT / 3);
            }),
            (Verb::Cancel, _) if !latest => {}
            (Verb::Cancel, Outcome::TryAgain(_)) => self.change(sh, key, |order| {
                order.live.cancel = Cancel::Pause(now + pause(order.live.cancels_sent - 1));
            }),
            // The frame that ended the order is usually on its way.
            (Verb::Cancel, _) => self.change(sh, key, |order| order.check_by(now + ANSWER_WAIT / 3)),
        }
    }

    fn clean(&self, mut error: Box<Error>) -> Box<Error> {
        error.message = self.redact(&error.message);
        error.venue_message = error.venue_message.map(|text| self.redact(&text).into());
        error
    }

    fn learn_id(&mut self, sh: &mut Shared, key: OrderKey, id: Name) {
        self.by_venue_id.insert(id.clone(), key);
        if let Some(order) = self.orders.get_mut(&key) {
            order.legs[0].venue_id = Some(id.clone());
            // Only a cancel waits for the id. It is journalled with the next change: a lookup would find it again.
            if order.cancel_wanted() {
                self.change(sh, key, |_| {});
            }
        }
        let order = &self.orders[&key];
        if let Some(owner) = sh.strategies.get_mut(&order.strategy).filter(|_| order.live.taken > Time(0)) {
            blend(&mut owner.wait, order.legs[0].sent.since(order.live.taken));
            blend(&mut owner.latency, sh.now.since(order.legs[0].sent));
        }
        self.unpark(sh, &id);
    }

    pub(super) fn on_report(&mut self, sh: &mut Shared, mut report: Report) {
        if let Status::Rejected(error) = report.status {
            report.status = Status::Rejected(self.clean(error));
        }
        if let Some(key) = self.by_venue_id.get(&report.venue_id).copied().or_else(|| self.claim(sh, &report)) {
            return self.apply_report(sh, key, report);
        }
        let Some(market) = report.market.filter(|_| !self.ended.contains(&report.venue_id)) else { return };
        match report.wire {
            Some(wire) if report.status.is_open() => self.adopt(sh, market, wire, report),
            _ => self.track_foreign(sh.now, market, report),
        }
    }

    /// Ties a venue id that we have not seen to the order whose place or amend made it.
    fn claim(&mut self, sh: &mut Shared, report: &Report) -> Option<OrderKey> {
        let wire = report.wire?;
        let (key, verb) = *self.by_wire.get(&wire)?;
        let order = self.orders.get(&key).filter(|order| !order.is_final())?;
        if verb == Verb::Place && order.legs[0].venue_id.is_none() {
            self.learn_id(sh, key, report.venue_id.clone());
            return Some(key);
        }
        let amend =
            [&order.amending, &order.lost_amend].into_iter().flatten().find(|amend| amend.wire == wire)?.clone();
        if let (Status::Rejected(error), false) = (&report.status, order.live.superseded) {
            // The replacement failed, and the original may or may not stand.
            self.on_outcome(sh, wire, Outcome::Stale(error.clone()));
            return None;
        }
        let oldest =
            order.legs.iter().position(|leg| leg.reported <= leg.executed).filter(|_| order.legs.len() >= MAX_LEGS);
        if let Some(id) = oldest.and_then(|index| order.legs[index].venue_id.as_ref()) {
            self.by_venue_id.remove(id);
            self.ended.insert(id);
        }
        self.by_venue_id.insert(report.venue_id.clone(), key);
        self.change(sh, key, |order| {
            if let Some(index) = oldest {
                order.carried += order.legs.remove(index).filled();
            }
            order.legs.push(Leg::new(wire, amend.sent, Some(report.venue_id.clone())));
            (order.price, order.size) = (amend.price, amend.size);
            order.amending.take_if(|pending| pending.wire == wire);
            order.lost_amend = None;
            (order.live.superseded, order.live.cancel, order.live.missing, order.live.updated_ms) =
                (false, Cancel::Ready, None, 0);
            // The strategy hears of the new id even if the terms are the same.
            order.shown = None;
        });
        self.unpark(sh, &report.venue_id);
        Some(key)
    }

    fn apply_report(&mut self, sh: &mut Shared, key: OrderKey, report: Report) {
        let now = sh.now;
        let in_place = self.venue.profile().amend == AmendStyle::InPlace;
        self.change(sh, key, |order| {
            let Some(index) = order.legs.iter().position(|leg| leg.venue_id.as_ref() == Some(&report.venue_id)) else {
                return;
            };
            let current = index + 1 == order.legs.len();
            if current && in_place && !order.is_final() {
                take_terms(order, &report);
            }
            let whole = (current && report.status == Status::Filled).then_some(order.size);
            let leg = &mut order.legs[index];
            leg.reported =
                leg.reported.max(report.filled.filter(|filled| !filled.is_zero()).or(whole).unwrap_or_default());
            if order.is_final() || !current {
                return;
            }
            (order.live.unknown, order.live.missing) = (false, None);
            match report.status {
                Status::Pending => {}
                Status::Open | Status::Cancelling | Status::Amending | Status::Unreadable => {
                    order.phase = Phase::Open;
                    relax(order);
                    // An order that cannot rest, or that somebody else is cancelling, is about to end.
                    if report.status == Status::Cancelling || !(order.place.rests() || order.place.is_conditional()) {
                        order.check_by(now + ANSWER_WAIT);
                    }
                }
                Status::Filled => order.end(now, OrderState::Filled, None),
                Status::Cancelled(why) => {
                    let unasked = if order.place.rests() { "venue" } else { "unfilled" };
                    let reason = order.reason.take().or(why).unwrap_or(unasked.into());
                    order.end(now, OrderState::Cancelled, Some(reason));
                }
                Status::Rejected(error) => order.reject(now, error),
                Status::Replaced => match order.amending.take().or_else(|| order.lost_amend.take()) {
                    Some(amend) => {
                        (order.amending, order.live.superseded) = (Some(amend), true);
                        order.check_by(now + ANSWER_WAIT);
                    }
                    None => order.end(now, OrderState::Cancelled, Some("replaced_elsewhere".into())),
                },
            }
        });
    }

    /// An open order with our tag that no strategy owns, as after a lost journal. It is cancelled.
    fn adopt(&mut self, sh: &mut Shared, market: MarketId, wire: WireId, report: Report) {
        let id = report.venue_id.clone();
        self.warn(sh.now, &format!("order {id} bears this gateway's tag but has no owner; cancelling it"));
        let (name, side, size) = (
            &self.venue.profile().markets[market].name,
            report.side.unwrap_or(Side::Buy),
            report.size.unwrap_or_default(),
        );
        let key = sh.next_id();
        let mut place =
            Place::limit(self.name(), name, &format!("{id}/{key}"), side, report.price.unwrap_or_default(), size);
        place.trigger_price = report.conditional.then_some(Decimal::ZERO);
        let mut order = Order::new(UNOWNED.into(), place, market, report.price);
        order.legs.push(Leg::new(wire, sh.now, Some(id)));
        // Its earlier fills have no owner to be told to, so none is waited for.
        order.legs[0].executed = report.filled.unwrap_or_default();
        (order.phase, order.reason) = (Phase::Open, Some("unowned".into()));
        self.insert(sh, key, order);
        self.announce(sh, key);
    }

    fn track_foreign(&mut self, now: Time, market: MarketId, report: Report) {
        if !report.status.is_open() {
            self.ended.insert(&report.venue_id);
            self.drop_foreign(&report.venue_id);
        } else if let Some(known) = self.foreign.get_mut(&report.venue_id) {
            known.seen = now;
        } else if self.foreign.len() < MAX_FOREIGN {
            for cap in &self.venue.profile().markets[market].caps[usize::from(report.conditional)] {
                self.caps[*cap].foreign += 1;
            }
            self.foreign.insert(report.venue_id, Foreign { market, conditional: report.conditional, seen: now });
        }
    }

    pub(super) fn drop_foreign(&mut self, id: &Name) {
        if let Some(gone) = self.foreign.remove(id) {
            for cap in &self.venue.profile().markets[gone.market].caps[usize::from(gone.conditional)] {
                self.caps[*cap].foreign -= 1;
            }
        }
    }

    pub(super) fn on_fill(&mut self, sh: &mut Shared, fill: Execution) {
        let now = sh.now;
        let Some((key, order)) =
            self.by_venue_id.get(&fill.venue_id).and_then(|key| Some((*key, self.orders.get(key)?)))
        else {
            if !self.foreign.contains_key(&fill.venue_id) && !self.ended.contains(&fill.venue_id) {
                while self.parked.len() >= MAX_PARKED
                    || self.parked.front().is_some_and(|(at, _)| *at + PARK_TIME < now)
                {
                    self.parked.pop_front();
                }
                self.parked.push_back((now, fill));
            }
            return;
        };
        let leg = order.legs.iter().position(|leg| leg.venue_id.as_ref() == Some(&fill.venue_id));
        let Some(leg) = leg.filter(|leg| !order.legs[*leg].fills.contains(&fill.fill_id)) else { return };
        let event = FillEvent {
            seq: sh.next_seq(),
            strategy: None,
            account: order.place.account.clone(),
            market: order.place.market.clone(),
            client_order_id: order.place.client_order_id.clone(),
            fill_id: fill.fill_id.clone(),
            side: order.place.side,
            price: fill.price,
            qty: fill.qty,
            fee: fill.fee,
            fee_asset: fill.fee_asset,
            maker: fill.maker,
            time_ms: fill.time_ms,
        };
        let (seq, line) = (event.seq, sh.record_fill(&order.strategy, event));
        self.publish(sh, &order.strategy, seq, line);
        self.change(sh, key, |order| {
            order.legs[leg].executed += fill.qty;
            order.legs[leg].fills.push(fill.fill_id);
            // If the report that ends it is lost, a lookup makes up for it.
            if !order.is_final() && order.filled() >= order.qty() {
                order.check_by(now + ANSWER_WAIT);
            }
        });
    }

    fn unpark(&mut self, sh: &mut Shared, venue_id: &Name) {
        while let Some(index) = self.parked.iter().position(|(_, fill)| fill.venue_id == *venue_id) {
            if let Some((_, fill)) = self.parked.remove(index) {
                self.on_fill(sh, fill);
            }
        }
    }

    /// The journal could not record these places or amends, so they were not sent.
    pub fn withdraw(&mut self, sh: &mut Shared, first: WireId, count: usize) {
        self.land(sh, first);
        let error =
            sh.intake().err().unwrap_or(Error::new(ErrorCode::JournalUnavailable, "the order could not be recorded"));
        for wire in (first..).take(count) {
            self.on_outcome(sh, wire, Outcome::Refused(Box::new(error.clone())));
        }
    }
}

/// Drops the planned lookup once nothing is outstanding.
fn relax(order: &mut Order) {
    if order.amending.is_none() && !order.cancel_wanted() && order.filled() < order.qty() {
        (order.live.check_at, order.live.lookups) = (None, 0);
    }
}

/// Takes the price and size from a report that is not older than the last, where an amend keeps the order's id.
fn take_terms(order: &mut Order, report: &Report) {
    let updated = report.updated_ms.unwrap_or(order.live.updated_ms);
    let newer = updated > order.live.updated_ms;
    let price = report.price.filter(|_| order.place.order_type == OrderType::Limit).or(order.price);
    let size = report.size.filter(|size| !size.is_zero()).unwrap_or(order.size);
    // A venue may move an amend's price to its band, so any change is taken as the amend's.
    let changed = newer && order.live.updated_ms > 0 && (price, size) != (order.price, order.size);
    let amended = order
        .amending
        .take_if(|amend| changed || (updated >= order.live.updated_ms && (price, size) == (amend.price, amend.size)));
    if amended.is_some() || newer {
        (order.price, order.size, order.live.updated_ms) = (price, size, updated);
    }
}
