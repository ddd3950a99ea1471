//! Each strategy's position is its own: no neighbour's order moves it, voids its closes or trades with it, and the
//! positions add up to the venue's.

use std::collections::BTreeMap;

use ordergate_protocol::{Decimal, FillEvent, PositionCause, PositionEvent, Side};
use ordergate_sim::floor::{self, Trade};
use ordergate_sim::wire::Terms;

use super::Judge;
use super::stops::DUST;
use crate::scenarios::bot::position_change;
use crate::scenarios::seeded::plan::STRATEGIES;
use crate::scenarios::seeded::record::Order;
use crate::scenarios::seeded::sub_account::{SUB_BOTS, SUB_NAMES, SUB_OWNER};
use crate::scenarios::world::World;

#[derive(Default)]
pub struct Books {
    /// By strategy and market: the position after each event, and the part of it that closes have opened.
    told: [[(Decimal, Decimal); 2]; STRATEGIES],
    /// Likewise: what `unowned` events have offset of fills that have yet to be told.
    offset_ahead: [[Decimal; 2]; STRATEGIES],
    /// By strategy and market: the venue's time of its latest fill.
    filled_at: [[Option<u64>; 2]; STRATEGIES],
    /// The venue's latest fill, if it was of a strategy's resting order.
    maker: Option<(Trade, usize)>,
    /// By client id: whose each order of the second account is. And what each of the two has traded at the venue.
    sub_orders: BTreeMap<String, usize>,
    sub_positions: [Decimal; 2],
}

fn along(buy: bool, position: Decimal) -> Decimal {
    if buy { position } else { -position }
}

impl Books {
    fn book(&mut self, bot: usize, market: usize, change: Decimal, only_closes: bool) {
        let (position, opened) = &mut self.told[bot][market];
        if change.is_zero() {
            return;
        }
        *position += change;
        if only_closes || *opened * change < Decimal::ZERO {
            let side = if only_closes { change > Decimal::ZERO } else { *opened > Decimal::ZERO };
            *opened = along(side, along(side, *opened + change).min(along(side, *position)).max(Decimal::ZERO));
        }
    }

    pub fn on_fill(&mut self, order: &Order, fill: &FillEvent) {
        let adds_to_opened = along(fill.side == Side::Buy, self.told[order.bot][order.market].1) >= Decimal::ZERO;
        let latest = &mut self.filled_at[order.bot][order.market];
        *latest = fill.time_ms.max(*latest);
        // One that is told late may have come before the entry that has opened the position.
        let only_closes = (order.reduce_only || order.protective) && adds_to_opened && *latest == fill.time_ms;
        let ahead = &mut self.offset_ahead[order.bot][order.market];
        let buy = fill.side == Side::Buy;
        let offset = along(!buy, along(!buy, *ahead).clamp(Decimal::ZERO, fill.qty));
        *ahead -= offset;
        self.book(order.bot, order.market, position_change(fill) + offset, only_closes);
    }

    pub fn on_sub_account_place(&mut self, client_id: &str, which: usize) {
        self.sub_orders.insert(client_id.to_owned(), which);
    }

    pub fn on_sub_account_fill(&mut self, order: &floor::Order, qty: Decimal) {
        self.sub_positions[self.sub_orders[&order.client_id]] += along(order.buy, qty);
    }
}

impl Judge {
    /// An order that the venue has made for another bears no word on self-trades.
    pub(super) fn strategies_do_not_trade_together(&mut self, fill: &Trade) {
        let index = fill.order.as_ref().and_then(|order| self.record.by_venue_order.get(&order.id).copied());
        let before = std::mem::replace(
            &mut self.books.maker,
            index.filter(|_| fill.is_maker()).map(|index| (fill.clone(), index)),
        );
        let Some(((made, maker), taker)) = before.zip(index.filter(|_| !fill.is_maker())) else { return };
        let maker = &self.record.orders[maker];
        let taker = &self.record.orders[taker];
        let is_one_trade =
            (made.id + 1, made.price, made.qty, made.taker_buys) == (fill.id, fill.price, fill.qty, fill.taker_buys);
        let is_the_venues =
            taker.is_trailing || fill.order.as_ref().is_some_and(|order| order.extra["parent"].is_string());
        if is_one_trade && !is_the_venues {
            self.checks.fail("books.self_trade", format!("{taker} has traded with {maker}"));
        }
    }

    pub(super) fn only_outside_trades_move_a_position(&mut self, bot: usize, event: &PositionEvent) {
        let index = self.market_named(&event.market);
        let buy = event.change > Decimal::ZERO;
        if event.cause == PositionCause::Unowned && self.books.told[bot][index].1.is_zero() {
            self.books.offset_ahead[bot][index] += event.change;
        } else {
            self.books.book(bot, index, event.change, false);
        }
        let market = &mut self.record.markets[index];
        market.outside_told.add(buy, event.change.abs());
        let told = market.outside_told.side(buy);
        let real = market.foreign_fills.side(buy) + market.forced_fills.side(buy);
        self.checks.count("books.outside");
        if told > real {
            self.checks.fail(
                "books.outside",
                format!("others have traded {real}, and with {event:?} the holders lost {told}"),
            );
        }
    }

    /// A reduce-only order leaves for more than its strategy can have only where no neighbour has anything to lose.
    pub(super) fn close_reaches_no_neighbour(&mut self, world: &World, index: usize, terms: Terms) {
        let order = &self.record.orders[index];
        let is_on_leg = |bot: &usize| self.plan.leg(*bot, order.market) == self.plan.leg(order.bot, order.market);
        let mut neighbours =
            (0..STRATEGIES).filter(|bot| *bot != order.bot && world.bots[*bot].client.is_some()).filter(is_on_leg);
        let untold = self.outside_untold(order.market, order.buy);
        if !order.reduce_only || !neighbours.any(|bot| self.least_held(world, bot, order.market, order.buy) > untold) {
            return;
        }
        let qty = terms.qty.unwrap_or_default();
        let most = self.most_held(world, order) + self.most_unowned(order);
        if qty > most {
            self.checks
                .fail("books.share", format!("{order} left for {qty} beside a holder, with at most {most} to close"));
        }
        self.checks.count("books.share");
    }

    /// The order has ended.
    pub(super) fn no_close_is_voided(&mut self, world: &mut World, index: usize) {
        let order = &self.record.orders[index];
        let Some(held) = order.at_venue(&world.backend().floor).filter(|_| order.reduce_only) else { return };
        let flat_at = self.record.markets[order.market].flat_at[order.bot][usize::from(order.buy)];
        if flat_at >= order.written || self.is_changed_from_outside(order) || order.cancel_sent.is_some() {
            return;
        }
        // Two exits of a neighbour have both filled. On a hedged leg the venue has no close that outlasts that.
        let has_overshot = |bot: usize| bot != order.bot && !self.books.told[bot][order.market].1.is_zero();
        if self.plan.leg(order.bot, order.market) > 0 && (0..STRATEGIES).any(has_overshot) {
            return;
        }
        self.checks.count("books.void");
        // Its owner may have asked for that.
        let has_given_way = order.told.as_ref().is_some_and(|told| told.reason.as_deref() == Some("self_trade"));
        let found_nothing =
            order.is_market && held.extra["triggered"] == true && !held.left().is_zero() && !has_given_way;
        if found_nothing
            || ["CancelByReduceOnly", "CancelByTpSlTsClear"].iter().any(|cause| held.extra["cancelType"] == *cause)
        {
            self.checks.fail(
                "books.void",
                format!("the venue has ended {order}, whose strategy has had its position throughout"),
            );
        }
    }

    /// At a quiet point: nothing that a close has opened is left, and no open order could take a neighbour's position.
    pub(super) fn closes_fit_their_shares(&self, world: &mut World) -> Result<(), String> {
        for (bot, markets) in self.books.told.iter().enumerate() {
            if let Some((_, opened)) = markets.iter().find(|(_, opened)| opened.abs() > DUST) {
                return Err(format!("closes of s{bot} have opened {opened}, which is not traded back"));
            }
        }
        let floor = &world.venue.backend().floor;
        for order in self.record.orders.iter().filter(|order| order.reduce_only && !order.is_trailing) {
            let Some(held) = order.at_venue(floor).filter(|held| held.is_open()) else { continue };
            let closable = |bot: usize| along(order.buy, -self.real_position(bot, order.market));
            let on_leg =
                (0..STRATEGIES).filter(|bot| *bot != order.bot && self.plan.leg(*bot, order.market) == held.leg);
            let others: Vec<_> = on_leg.map(closable).collect();
            let own = closable(order.bot);
            let whole = along(order.buy, -floor.holding(0, held.market, held.leg).qty);
            let share = own.max(Decimal::ZERO) + (whole - own - others.iter().sum::<Decimal>()).max(Decimal::ZERO);
            let is_held_by_venue = held.reduce_only && others.iter().all(Decimal::is_zero);
            // No stop can be for nothing, so one that waits for its entry keeps its size.
            let is_entry = |other: &Order| {
                (other.bot, other.market, other.buy) == (order.bot, order.market, !order.buy)
                    && other.at_venue(floor).is_some_and(floor::Order::is_open)
            };
            let awaits_entry = order.is_stop() && share.is_zero() && self.record.orders.iter().any(is_entry);
            if held.left() > share + DUST && !is_held_by_venue && !awaits_entry {
                return Err(format!("{order} is open for {}, with a share of {share} beside {others:?}", held.left()));
            }
        }
        Ok(())
    }

    pub(super) fn sub_account_is_as_told(&self, world: &mut World) -> Result<(), String> {
        if !self.plan.has_sub_account {
            return Ok(());
        }
        let name = self.plan.markets[0];
        let real = self.books.sub_positions;
        let told = SUB_BOTS.map(|bot| world.bots[bot].position(name));
        let booked = SUB_NAMES.map(|name| world.position_of(name));
        let whole = world.backend().floor.position(SUB_OWNER, self.record.markets[0].number);
        let has_turned = real[0] < Decimal::ZERO || real[1] > Decimal::ZERO;
        if told != real || booked != real || real[0] + real[1] != whole || has_turned {
            return Err(format!("the second account holds {whole} of {real:?}: told {told:?}, booked {booked:?}"));
        }
        Ok(())
    }
}
