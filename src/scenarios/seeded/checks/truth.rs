//! What each strategy was told equals the venue's record, and other people's orders are left alone.

use std::time::Duration;

use ordergate_base::time::{ms, secs};
use ordergate_protocol::{Decimal, OrderState, PositionStatus};
use ordergate_sim::facts::WayOut;
use ordergate_sim::floor::{Floor, State};
use serde_json::json;

use super::Judge;
use crate::scenarios::seeded::plan::{Profile, STRATEGIES};
use crate::scenarios::seeded::record::Order;
use crate::scenarios::seeded::run::ask_as_admin;
use crate::scenarios::world::World;

/// After the last fault. A lost report shows only in the next listing, up to 60 s later, and an order that the listing
/// lacks is then looked for during 45 s.
const ORDERS_SETTLE: Duration = secs(180);
/// Beyond `reconcile_every`: 15 s, after a backoff of up to 30 s that the last fault may have left.
const POSITIONS_SETTLE: Duration = secs(45);
/// How long after the last fault a sweep that it brought about may still be repeated.
const SWEEP_LINGERS: Duration = secs(45);

/// The first difference between what was told and what is so.
type Comparison = fn(&Judge, &mut World) -> Result<(), String>;

fn expect<T: PartialEq + std::fmt::Debug>(what: std::fmt::Arguments<'_>, told: T, real: T) -> Result<(), String> {
    if told == real { Ok(()) } else { Err(format!("{what}: told {told:?}, but it is {real:?}")) }
}

fn compare_order(order: &Order, floor: &Floor) -> Result<(), String> {
    let Some(at_venue) = order.at_venue(floor) else {
        return match &order.told {
            Some(told) if !told.state.is_final() || told.state == OrderState::Filled || !told.filled.is_zero() => {
                Err(format!("{order} is {:?}, but the venue never had it", told.state))
            }
            None if order.accepted => Err(format!("{order} was accepted, and had no event")),
            _ => Ok(()),
        };
    };
    // The venue can make a stop and end it again while nobody is looking.
    if order.parent.is_some() && order.told.is_none() && !at_venue.is_open() && order.venue_filled.is_zero() {
        return Ok(());
    }
    let told = order.told.as_ref().ok_or_else(|| format!("{order} reached the venue, and had no event"))?;
    let agrees = match at_venue.state {
        State::Active | State::Untriggered => told.state == OrderState::Open,
        State::Filled => told.state == OrderState::Filled,
        State::Cancelled | State::Rejected => matches!(told.state, OrderState::Cancelled | OrderState::Rejected),
        _ => false,
    };
    if !agrees {
        return Err(format!("{order} is {:?} {:?}, but {:?} at the venue", told.state, told.reason, at_venue.state));
    }
    expect(format_args!("the fills of {order}"), order.told_fills, order.venue_filled)?;
    expect(format_args!("`filled` of {order}, {:?}", told.state), told.filled, order.venue_filled)?;
    // An order that replaces another starts without that one's fills.
    let qty = order.venue_filled + at_venue.left();
    // A trailing stop's size follows the position, which is not seen of one that was never found.
    let is_estimate =
        (order.is_trailing && told.state == OrderState::Rejected) || (order.spends && told.filled.is_zero());
    if !is_estimate {
        expect(format_args!("`qty` of {order}, {:?}", told.state), told.qty, qty)?;
    }
    if order.venue_orders.len() == 1 {
        let average = at_venue.value.checked_div(at_venue.filled);
        let is_near = told.avg_price.zip(average).is_some_and(|(told, real)| (told - real).abs() < Decimal::new(1, 3));
        if !is_near {
            expect(format_args!("`avg_price` of {order}"), told.avg_price, average)?;
        }
    }
    if let Ok(trigger) = serde_json::from_value(at_venue.extra["triggerPrice"].clone())
        && order.trigger.is_some()
    {
        expect(format_args!("`trigger_price` of {order}"), told.trigger_price, Some(trigger))?;
        let has_triggered = at_venue.extra["triggered"] == true;
        // A stop that triggers and ends unseen without a fill looks like one that was cancelled.
        if at_venue.is_open() || !at_venue.filled.is_zero() {
            expect(format_args!("`triggered` of {order}"), told.triggered, has_triggered)?;
        }
    }
    if !order.is_market {
        expect(format_args!("`price` of {order}, {:?}", told.state), told.price, Some(at_venue.price))?;
    }
    Ok(())
}

impl Judge {
    /// Nobody trades and nothing goes wrong, so all sides must come to agree.
    pub fn quiet_point(&mut self, world: &mut World) {
        self.wait(world, ms(0));
        let positions_settle = self.plan.reconcile_every + POSITIONS_SETTLE;
        let comparisons: [(_, Comparison, _); 9] = [
            ("truth.orders", Judge::orders_are_as_told, ORDERS_SETTLE),
            ("truth.amends", Judge::amends_end_in_events, ORDERS_SETTLE),
            ("truth.forced", Judge::forced_fills_reach_holders, positions_settle),
            ("truth.positions", Judge::positions_are_as_told, positions_settle),
            ("stops.size", Judge::protection_fits, ORDERS_SETTLE),
            ("books.closes", Judge::closes_fit_their_shares, ORDERS_SETTLE),
            ("books.sub_account", Judge::sub_account_is_as_told, ORDERS_SETTLE),
            ("risk.overfill", Judge::no_order_is_larger_than_asked, ORDERS_SETTLE),
            ("truth.state", Judge::state_is_as_told, positions_settle),
        ];
        for (name, compare, bound) in comparisons {
            // A difference in a position is believed only once no order's fate is in doubt.
            let began = world.now;
            // Each comparison is waited for even when it is not judged, so that `CHECKS` does not change the play.
            while let Err(difference) = compare(self, world) {
                if world.now >= began.max(self.conditions.calm_since()) + bound || world.now >= began + bound * 3 {
                    self.checks.fail(name, format!("{difference}\n{}", json!(world.status())));
                    break;
                }
                self.wait(world, secs(1));
            }
        }
        self.count_truths(world);
    }

    fn count_truths(&mut self, world: &mut World) {
        for _ in &self.record.foreign {
            self.checks.count("truth.foreign");
        }
        self.checks.count("truth.state");
        let is_prevented = world.venue.backend().stats()["self_trades_prevented"] != 0;
        for (case, is_met) in [
            ("books.self_trade", is_prevented),
            ("books.sub_account", self.plan.has_sub_account),
            ("books.hedged", self.plan.is_hedged),
            ("books.by_hand", !self.record.by_hand.is_empty()),
            ("books.closes", self.record.orders.iter().any(|order| order.id().starts_with("undo-"))),
        ] {
            if is_met {
                self.checks.count(case);
            }
        }
        for order in &self.record.orders {
            if order.is_protective()
                && order.told.as_ref().is_some_and(|told| told.reason.as_deref() == Some("position_reduced"))
            {
                self.checks.count("stops.size");
            }
            if !order.venue_orders.is_empty() {
                self.checks.count("truth.orders");
            }
            if order.venue_orders.len() > 1 && !order.venue_filled.is_zero() {
                self.checks.count("risk.overfill");
            }
            if order.amends.iter().any(|amend| amend.accepted) {
                self.checks.count("truth.amends");
            }
        }
        for (market, name) in self.plan.markets.into_iter().enumerate() {
            if world.bots.iter().any(|bot| !bot.position(name).is_zero()) {
                self.checks.count("truth.positions");
            }
            let forced = &self.record.markets[market].forced_fills;
            if self.holders_own_all(market) && forced.side(true) + forced.side(false) > Decimal::ZERO {
                self.checks.count("truth.forced");
            }
        }
    }

    fn orders_are_as_told(&self, world: &mut World) -> Result<(), String> {
        let floor = &world.backend().floor;
        self.record.orders.iter().try_for_each(|order| compare_order(order, floor))
    }

    /// Where an amend names what is to be left, a fill that races it adds to the order.
    fn no_order_is_larger_than_asked(&self, world: &mut World) -> Result<(), String> {
        for order in self.record.orders.iter().filter(|order| order.venue_orders.len() > 1) {
            let Some(held) = order.at_venue(&world.backend().floor).filter(|held| held.is_open()) else { continue };
            let asked = self.record.by_size.iter().rfind(|(_, index)| **index == order.index).map(|(size, _)| *size);
            if Some(order.venue_filled + held.left()) > asked {
                return Err(format!(
                    "{order} has filled {} and rests with {}, of {asked:?}",
                    order.venue_filled,
                    held.left()
                ));
            }
        }
        Ok(())
    }

    fn amends_end_in_events(&self, _: &mut World) -> Result<(), String> {
        for order in &self.record.orders {
            // An earlier amend may have been replaced by a later one.
            let (Some(amend), Some(told)) = (order.amends.last(), &order.told) else { continue };
            let changes_nothing = amend.terms.price.is_none_or(|price| Some(price) == told.price)
                && amend.terms.qty.is_none_or(|qty| qty == told.qty)
                && amend.terms.trigger.is_none_or(|trigger| Some(trigger) == told.trigger_price);
            if amend.accepted && !amend.answered && !changes_nothing && !told.state.is_final() {
                return Err(format!("an amend of {order} to {:?} was answered `ok`, and had no event", amend.terms));
            }
        }
        Ok(())
    }

    /// Whether each forced fill in the market was heard as it came, and closed only what strategies held.
    fn holders_own_all(&self, market: usize) -> bool {
        let foreign = &self.record.markets[market].foreign_fills;
        let is_alone = foreign.side(true).is_zero() && foreign.side(false).is_zero();
        self.plan.profile == Profile::Narrow && market != self.plan.faulty_market && is_alone
    }

    fn forced_fills_reach_holders(&self, _: &mut World) -> Result<(), String> {
        for (index, market) in self.record.markets.iter().enumerate() {
            for buy in [false, true] {
                let told = market.forced_told.side(buy);
                let real = market.forced_fills.side(buy);
                // A position of nobody's that stood against the holders ends with the account's.
                if told > real + market.foreign_fills.side(buy) || (told < real && self.holders_own_all(index)) {
                    let name = self.plan.markets[index];
                    return Err(format!("the venue closed {real} in {name}, and the holders were told of {told}"));
                }
            }
        }
        Ok(())
    }

    /// The strategy's fills at the venue, and the changes that it was told of.
    pub fn real_position(&self, bot: usize, market: usize) -> Decimal {
        let own = self.record.orders.iter().filter(|order| order.bot == bot && order.market == market);
        let filled: Decimal = own.map(|order| if order.buy { order.venue_filled } else { -order.venue_filled }).sum();
        let market = &self.record.markets[market];
        let changes: Decimal = market.changes.iter().filter(|(_, to, _)| *to == bot).map(|(.., by)| by).sum();
        filled + changes - market.base_fees[bot]
    }

    fn positions_are_as_told(&self, world: &mut World) -> Result<(), String> {
        let mut status = ask_as_admin(world, json!({"op": "status"}));
        let mut rows: Vec<PositionStatus> = serde_json::from_value(status["positions"].take()).unwrap_or_default();
        rows.retain(|row| row.account == "main");
        for (index, market) in self.record.markets.iter().enumerate() {
            let name = self.plan.markets[index];
            let shown = |strategy: &str| -> Decimal {
                rows.iter().filter(|row| row.market == name && row.strategy == strategy).map(|row| row.qty).sum()
            };
            let mut unowned = world.backend().floor.position(0, market.number);
            for bot in 0..STRATEGIES {
                let real = self.real_position(bot, index);
                expect(format_args!("s{bot}'s position in {name}, by events"), world.bots[bot].position(name), real)?;
                expect(format_args!("s{bot}'s position in {name}, by `status`"), shown(&format!("s{bot}")), real)?;
                unowned -= real;
            }
            if !self.plan.is_derivative(index) {
                unowned = Decimal::ZERO;
            }
            expect(format_args!("the unowned position in {name}"), shown("(unowned)"), unowned)?;
            if !market.is_opened_from_outside {
                expect(format_args!("what closes from outside have left in {name}"), unowned, Decimal::ZERO)?;
            }
            for leg in (1..=2).filter(|_| self.plan.leg(0, index) > 0) {
                let booked: Decimal =
                    rows.iter().filter(|row| row.position_index == Some(leg)).map(|row| row.qty).sum();
                expect(
                    format_args!("leg {leg} of {name}"),
                    booked,
                    world.backend().floor.holding(0, market.number, leg).qty,
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn refused_order_never_traded(&mut self, index: usize) {
        let order = &self.record.orders[index];
        let Some(told) = &order.told else { return };
        if !matches!(told.state, OrderState::Rejected | OrderState::Expired) {
            return;
        }
        self.checks.count("truth.rejected");
        if !order.venue_filled.is_zero() {
            let message = format!("{order} is {:?} {:?}, but {} filled", told.state, told.reason, order.venue_filled);
            self.checks.fail("truth.rejected", message);
        }
    }

    pub(super) fn foreign_orders_are_untouched(&mut self, world: &mut World) {
        let conditions = &self.conditions;
        for number in self.record.foreign.clone() {
            let order = &world.venue.backend().floor.orders[&number];
            if order.state == State::Active {
                continue;
            }
            self.record.foreign.remove(&number);
            let closed = conditions.market_closed[self.record.market_of(order.market)];
            let shut_out = conditions.trouble.max(conditions.banned).max(conditions.no_sockets).max(closed);
            let may_sweep =
                self.plan.venue.limits.way_out_in_ban == WayOut::Sweep && world.now < shut_out + SWEEP_LINGERS;
            if order.state != State::Filled && !may_sweep {
                self.checks.fail("truth.foreign", format!("somebody else's order {number} is {:?}", order.state));
            }
        }
    }
}
