//! No order leaves beyond a risk limit unless it is an exit, and none leaves in a halt unless it is an urgent one.
//!
//! The gateway can go only by what it has heard. So each figure here is the one most in the order's favour among all
//! that the gateway might know: a fill that a strategy has not been told of counts only where it helps.

use ordergate_protocol::{Decimal, OrderState};
use ordergate_sim::floor::Floor;
use ordergate_sim::wire::Terms;

use super::Judge;
use crate::scenarios::seeded::plan::{Limits, STRATEGIES};
use crate::scenarios::seeded::record::Order;
use crate::scenarios::world::World;

const MOST_FEE: Decimal = Decimal::from_parts(25, 0, 0, false, 4);
const SPOT_LOT: Decimal = Decimal::from_parts(1, 0, 0, false, 3);

/// The mid stays within 50 ticks of home, and the ladder reaches 50 further, however stale the gateway's book is.
const BOOK_RANGE_TICKS: i64 = 100;

/// A place or an amend as it leaves.
struct Proposal<'a> {
    order: &'a Order,
    is_place: bool,
    qty: Decimal,
    /// What may still fill.
    left: Decimal,
    price: Option<Decimal>,
    /// The price, unless an amend leaves it as it is.
    new_price: Option<Decimal>,
}

/// The least that a strategy, or the account, has at stake beside the proposal.
#[derive(Clone, Copy, Debug, Default)]
struct Exposure {
    orders: Decimal,
    value: Decimal,
    /// In the proposal's market and direction: negative if the proposal would close it.
    position: Decimal,
    /// What may still fill there.
    open: Decimal,
    /// The part of that in protective stops, which stand in no other exit's way.
    protective: Decimal,
    /// The part of that in immediate orders.
    immediate: Decimal,
    /// The part of that in reduce-only orders of the proposal's kind that are not being cancelled.
    reduce_only: Decimal,
    /// Fills in that direction that the strategy has not been told of.
    unheard: Decimal,
}

/// A stop, an order that rests and one that trades at once may each cover a position.
fn kind(order: &Order) -> (bool, bool) {
    (order.is_stop(), order.is_immediate())
}

fn book_range(floor: &Floor, number: usize) -> (Decimal, Decimal) {
    let market = &floor.markets[number];
    let width = market.tick * Decimal::from(BOOK_RANGE_TICKS);
    (market.home - width, market.home + width)
}

/// The least that the gateway must take to be still fillable, if it must take the order to be live.
fn least_left(order: &Order, floor: &Floor, connected: bool) -> Option<Decimal> {
    let told = order.told.as_ref().filter(|told| !told.state.is_final())?;
    let left = match order.at_venue(floor) {
        Some(at_venue) if at_venue.is_open() => at_venue.left(),
        // It is on its way, or lost.
        None if connected && told.state != OrderState::Queued => order.sent_qty?,
        _ => return None,
    };
    Some(left.min(told.qty - told.filled.max(order.told_fills)).max(Decimal::ZERO))
}

impl Judge {
    /// The least that the gateway can take a buy for this much money to be for.
    pub(super) fn least_bought(&mut self, world: &mut World, index: usize, money: Decimal) -> Decimal {
        self.checks.count("risk.spending");
        money / book_range(&world.backend().floor, self.record.markets[self.record.orders[index].market].number).1
    }

    pub(super) fn place_is_within_limits(&mut self, world: &mut World, index: usize, terms: Terms) {
        let order = &self.record.orders[index];
        let qty = terms.qty.unwrap_or_default();
        if self.record.halted.contains(&true) {
            self.checks.count("risk.halt");
        }
        let proposal = Proposal { order, is_place: true, qty, left: qty, price: terms.price, new_price: terms.price };
        if self.record.halted[order.bot] && !self.may_be_urgent(world, &proposal) {
            self.checks.fail("risk.halt", format!("{order} left while its strategy was halted"));
        }
        if let Some(case) = self.check_limits(world, "risk.place", &proposal) {
            self.checks.count(case);
        }
    }

    pub(super) fn amend_is_within_limits(&mut self, world: &mut World, index: usize, terms: Terms) {
        let order = &self.record.orders[index];
        let (Some(old), Some(told)) = (order.at_venue(&world.backend().floor), &order.told) else { return };
        let qty = terms.qty.unwrap_or(old.size.min(told.qty));
        let new_price = terms.price.filter(|price| *price != old.price && Some(*price) != told.price);
        if new_price.is_none() && qty <= old.size.max(told.qty) {
            return;
        }
        let left =
            if self.plan.venue.orders.amend_names_what_is_left { qty } else { (qty - old.filled).max(Decimal::ZERO) };
        let price = terms.price.or(told.price.min(Some(old.price)));
        let proposal = Proposal { order, is_place: false, qty, left, price, new_price };
        if self.record.halted[order.bot] && !self.may_be_urgent(world, &proposal) {
            self.checks.fail("risk.halt", format!("an amend of {order} left while its strategy was halted"));
        }
        if let Some(case) = self.check_limits(world, "risk.amend", &proposal) {
            self.checks.count(case);
        }
    }

    fn may_be_urgent(&self, world: &mut World, proposal: &Proposal<'_>) -> bool {
        let exposures = self.exposures(world, proposal);
        let order = proposal.order;
        let is_exit =
            self.may_be_exit(world, proposal, &exposures) || self.may_be_close(proposal, &exposures[order.bot]);
        (order.is_stop() || order.is_immediate()) && is_exit
    }

    /// Returns the kind of case that this was, if some limit applied.
    fn check_limits(&self, world: &mut World, name: &'static str, proposal: &Proposal<'_>) -> Option<&'static str> {
        let order = proposal.order;
        let own_limits = &self.plan.limits(order.bot);
        let account_limits = &self.plan.account_limits;
        if !self.checks.is_on(name) && !self.checks.is_on("risk.exit") {
            return None;
        }
        if *own_limits == Limits::default() && *account_limits == Limits::default() {
            return None;
        }
        let exposures = self.exposures(world, proposal);
        let mut account = Exposure { position: -self.most_unowned(order), ..Exposure::default() };
        for (bot, exposure) in exposures.iter().enumerate() {
            account.orders += exposure.orders;
            account.value += exposure.value;
            // A neighbour's opposite position may be closed at any time, so it offsets nothing.
            let is_opposite = exposure.position + exposure.open - exposure.protective < Decimal::ZERO;
            if (bot != order.bot && is_opposite)
                || self.plan.leg(bot, order.market) != self.plan.leg(order.bot, order.market)
            {
                continue;
            }
            account.position += exposure.position;
            account.open += exposure.open;
            account.protective += exposure.protective;
        }
        let book = book_range(&world.backend().floor, self.record.markets[order.market].number);
        let own = &exposures[order.bot];
        let own_breach = breach(own_limits, own, proposal, book).map(|why| ("its strategy", why));
        match own_breach.or(breach(account_limits, &account, proposal, book).map(|why| ("the account", why))) {
            Some(_) if self.may_be_exit(world, proposal, &exposures) => return Some("risk.exit"),
            // Beside its strategy's quotes, a close is free of every limit but that on the position which they could open.
            Some(_)
                if self.may_be_close(proposal, own)
                    && !overshoots(own_limits, own, proposal)
                    && !overshoots(account_limits, &account, proposal) =>
            {
                return Some("risk.exit");
            }
            Some((whose, why)) => self.checks.fail(name, format!("{order} is no exit, and for {whose} {why}: {own:?}")),
            None => {}
        }
        Some(name)
    }

    /// By strategy.
    fn exposures(&self, world: &mut World, proposal: &Proposal<'_>) -> [Exposure; STRATEGIES] {
        let this = proposal.order;
        let mut exposures = [Exposure::default(); STRATEGIES];
        for (bot, exposure) in exposures.iter_mut().enumerate() {
            let position = world.bots[bot].position(self.plan.markets[this.market]);
            exposure.position = if this.buy { position } else { -position };
        }
        // What came at this very moment may have come after the gateway's decision.
        for (_, bot, change) in self.record.markets[this.market].changes.iter().filter(|(at, ..)| *at == world.now) {
            exposures[*bot].position -= change.abs();
        }
        let may_guard = |other: &Order| !other.is_told_final() && self.may_guard(world, other);
        let guards: Vec<_> = self.record.orders.iter().map(may_guard).collect();
        let floor = &world.venue.backend().floor;
        for other in &self.record.orders {
            let exposure = &mut exposures[other.bot];
            let same_side = other.market == this.market && other.buy == this.buy;
            if same_side {
                exposure.unheard += other.unheard();
            } else if other.market == this.market {
                exposure.position -= other.unheard();
            }
            // An exit that was accepted later may have left first.
            if other.index == this.index || (proposal.is_place && other.index > this.index) {
                continue;
            }
            let Some(left) = least_left(other, floor, world.bots[other.bot].client.is_some()) else { continue };
            let (low, _) = book_range(floor, self.record.markets[other.market].number);
            let trigger = other.trigger.map(|(lowest, _)| lowest);
            let prices = [other.lowest_sent_price, trigger, other.at_venue(floor).map(|order| order.price)];
            exposure.orders += Decimal::ONE;
            exposure.value += left * prices.into_iter().flatten().fold(low, Decimal::min);
            if same_side {
                exposure.open += left;
                if guards[other.index] {
                    exposure.protective += left;
                }
                if other.is_immediate() {
                    exposure.immediate += left;
                }
                let same_kind = kind(other) == kind(this);
                if other.reduce_only && same_kind && other.cancel_wanted.is_none() {
                    exposure.reduce_only += left;
                }
            }
        }
        exposures
    }

    /// The most of a position that the order would close, and that the gateway may take nobody to own.
    pub(super) fn most_unowned(&self, order: &Order) -> Decimal {
        if !self.plan.is_derivative(order.market) {
            return Decimal::ZERO;
        }
        let market = &self.record.markets[order.market];
        let side = !order.buy;
        // The venue's position can show a fill before the fill itself is heard.
        let opposite = self.record.orders.iter().filter(|other| other.market == order.market && other.buy == side);
        let unheard: Decimal = opposite.map(Order::unheard).sum();
        unheard + market.foreign_fills.side(side) + self.forced_untold(order.market, side)
    }

    fn forced_untold(&self, market: usize, buy: bool) -> Decimal {
        let market = &self.record.markets[market];
        (market.forced_fills.side(buy) - market.forced_told.side(buy)).max(Decimal::ZERO)
    }

    /// What trades from outside may have taken off the holders without their having been told.
    pub(super) fn outside_untold(&self, market: usize, buy: bool) -> Decimal {
        self.forced_untold(market, buy) + self.record.markets[market].foreign_fills.side(buy)
    }

    fn may_be_exit(&self, world: &World, proposal: &Proposal<'_>, exposures: &[Exposure; STRATEGIES]) -> bool {
        let order = proposal.order;
        let own = &exposures[proposal.order.bot];
        let held = (-own.position).max(Decimal::ZERO);
        let closable = held + self.most_unowned(order);
        // An amend may make a stop protective, which its strategy hears only afterwards.
        let becomes_protective = order.is_stop() && !proposal.is_place && proposal.left <= held;
        if order.is_protective() || becomes_protective {
            return proposal.left <= closable;
        }
        if !order.reduce_only {
            return proposal.left + own.open - own.protective <= closable;
        }
        let surely_holds = |bot: usize| {
            let position = world.bots[bot].position(self.plan.markets[order.market]);
            let held = if order.buy { -position } else { position };
            let unsure = exposures[bot].unheard + self.outside_untold(order.market, order.buy);
            let is_on_leg = self.plan.leg(bot, order.market) == self.plan.leg(order.bot, order.market);
            world.bots[bot].client.is_some() && held > unsure && is_on_leg
        };
        let is_sole_holder = held > Decimal::ZERO && !(0..STRATEGIES).any(|bot| bot != order.bot && surely_holds(bot));
        proposal.left + own.reduce_only <= closable || is_sole_holder
    }

    /// Whether it is an immediate order for no more than its strategy's position. A spot buy pays its fee out of the coins
    /// that it gets, so that takes a little more.
    fn may_be_close(&self, proposal: &Proposal<'_>, own: &Exposure) -> bool {
        let order = proposal.order;
        let held = -own.position;
        let pays_in_coins = order.buy && held > Decimal::ZERO && !self.plan.is_derivative(order.market);
        let fee = if pays_in_coins { held * MOST_FEE + SPOT_LOT } else { Decimal::ZERO };
        order.is_immediate() && proposal.left + own.immediate <= held + fee
    }
}

fn overshoots(limits: &Limits, exposure: &Exposure, proposal: &Proposal<'_>) -> bool {
    let reach = exposure.position + exposure.open - exposure.protective + proposal.left;
    limits.max_position.is_some_and(|limit| reach > limit)
}

/// The first limit that the proposal is beyond. `book` bounds every price that the gateway's book can show.
fn breach(limits: &Limits, exposure: &Exposure, proposal: &Proposal<'_>, book: (Decimal, Decimal)) -> Option<String> {
    let order = proposal.order;
    let own_price = proposal.price.filter(|_| !order.is_market);
    let price = match (own_price, order.trigger.map(|(lowest, _)| lowest)) {
        (Some(price), Some(trigger)) => price.min(trigger),
        (None, Some(trigger)) => trigger.min(book.0),
        (Some(price), None) if order.buy || order.post_only => price,
        // A sell trades at the bid, however little it asks.
        (Some(price), None) => price.max(book.0),
        (None, None) => book.0,
    };
    let orders = if proposal.is_place { exposure.orders + Decimal::ONE } else { Decimal::ZERO };
    let figures = [
        ("max_order_qty", limits.max_order_qty, proposal.qty),
        ("max_order_value", limits.max_order_value, proposal.qty * price),
        ("max_open_orders", limits.max_open_orders, orders),
        ("max_open_value", limits.max_open_value, exposure.value + proposal.left * price),
        ("max_position", limits.max_position, exposure.position + exposure.open + proposal.left),
    ];
    for (key, limit, figure) in figures {
        if let Some(limit) = limit.filter(|limit| figure > *limit) {
            return Some(format!("{} is over {key} {limit}", figure.normalize()));
        }
    }
    let percent = limits.price_collar_percent?;
    let price = proposal.new_price.filter(|_| !order.is_market)?;
    let (low, high) = order.trigger.unwrap_or(book);
    let share = percent / Decimal::ONE_HUNDRED;
    if price < low * (Decimal::ONE - share) || price > high * (Decimal::ONE + share) {
        return Some(format!("the price {price} is outside a collar of {percent}% around {low} to {high}"));
    }
    None
}
