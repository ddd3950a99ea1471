//! A stop belongs to its strategy, and stays for as long as it has a position to guard.

use std::collections::BTreeMap;

use ordergate_base::time::Time;
use ordergate_protocol::{Decimal, OrderEvent};

use super::Judge;
use crate::scenarios::seeded::plan::STRATEGIES;
use crate::scenarios::seeded::record::Order;
use crate::scenarios::world::World;

/// Why quotes are cancelled, and protection never.
const SPARING_CAUSES: [&str; 10] = [
    "disconnect",
    "heartbeat",
    "owner_absent",
    "shutdown",
    "banned",
    "outage",
    "market_swept",
    "halted",
    "journal_unavailable",
    "made_way",
];
/// A size that is worth more than any market's minimum.
pub const DUST: Decimal = Decimal::from_parts(5, 0, 0, false, 2);

impl Judge {
    pub(super) fn event_reaches_owner(&self, bot: usize, index: usize) {
        let order = &self.record.orders[index];
        if order.bot != bot {
            self.checks.fail("stops.attached", format!("s{bot} was told of {order}"));
        }
    }

    /// The strategy's position as it has been told, as seen by a buy or a sell that would close it, and what has filled
    /// unheard on that side and on the other.
    fn held(&self, world: &World, bot: usize, market: usize, buy: bool) -> [Decimal; 3] {
        let position = world.bots[bot].position(self.plan.markets[market]);
        let unheard = |side: bool| {
            let own =
                self.record.orders.iter().filter(|order| (order.bot, order.market, order.buy) == (bot, market, side));
            own.map(Order::unheard).sum()
        };
        [if buy { -position } else { position }, unheard(buy), unheard(!buy)]
    }

    /// The least of the strategy's position that the gateway can take a buy, or a sell, to close.
    pub fn least_held(&self, world: &World, bot: usize, market: usize, buy: bool) -> Decimal {
        let [told, closed, _] = self.held(world, bot, market, buy);
        told - closed
    }

    /// The most of it, for this order.
    pub fn most_held(&self, world: &World, order: &Order) -> Decimal {
        let [told, _, opened] = self.held(world, order.bot, order.market, order.buy);
        // What came at this very moment may have come after the gateway's decision.
        let changes = self.record.markets[order.market]
            .changes
            .iter()
            .filter(|(at, bot, _)| (*at, *bot) == (world.now, order.bot));
        (told + opened + changes.map(|(.., change)| change.abs()).sum::<Decimal>()).max(Decimal::ZERO)
    }

    /// Whether somebody else's trade or the venue's may have taken some of the position without its strategy's knowing.
    pub fn is_changed_from_outside(&self, order: &Order) -> bool {
        let market = &self.record.markets[order.market];
        let is_told = market.forced_told.side(order.buy) >= market.forced_fills.side(order.buy);
        !market.foreign_fills.side(order.buy).is_zero() || !is_told || market.last_forced >= order.written
    }

    /// Whether the gateway may take the order for a stop that guards a position.
    pub(super) fn may_guard(&self, world: &World, order: &Order) -> bool {
        if !order.is_stop() {
            return false;
        }
        let [told, _, opened] = self.held(world, order.bot, order.market, order.buy);
        let is_away = world.bots[order.bot].client.is_none();
        order.is_protective() || order.reduce_only || is_away || told + opened > Decimal::ZERO
    }

    /// The strategy has gone or is halted.
    pub fn want_quotes_pulled(&mut self, world: &World, bot: usize) {
        let orders = &self.record.orders;
        let stays = |order: &&Order| {
            order.bot == bot && !order.is_told_final() && (order.is_immediate() || self.may_guard(world, order))
        };
        let spared: Vec<_> = orders.iter().filter(stays).map(|order| order.index).collect();
        self.record.want_all_cancelled(world.now, bot, orders.len(), |order| spared.contains(&order.index));
    }

    pub(super) fn note_flat_positions(&mut self, world: &World) {
        let told: usize = world.bots.iter().map(|bot| bot.fill_ids.len()).sum();
        let moves =
            self.seen.fills + told + self.record.markets.iter().map(|market| market.changes.len()).sum::<usize>();
        if world.bots.len() < STRATEGIES || self.seen.moves.replace(moves) == Some(moves) {
            return;
        }
        let mut closed = [[[Decimal::ZERO; 2]; 2]; STRATEGIES];
        for order in self.record.orders.iter().filter(|order| !order.venue_filled.is_zero()) {
            closed[order.bot][order.market][usize::from(order.buy)] += order.unheard();
        }
        for (bot, closed) in closed.iter().enumerate() {
            for (market, [sold, bought]) in closed.iter().enumerate() {
                let position = world.bots[bot].position(self.plan.markets[market]);
                let flat_at = &mut self.record.markets[market].flat_at[bot];
                for (flat_at, held) in flat_at.iter_mut().zip([position - sold, -position - bought]) {
                    if held <= DUST * Decimal::TWO {
                        *flat_at = Time::NEVER;
                    } else if *flat_at == Time::NEVER {
                        *flat_at = world.now;
                    }
                }
            }
        }
    }

    /// Whether the stop's strategy has surely had a position for it to guard ever since it was written.
    pub fn has_guarded_throughout(&self, stop: &Order) -> bool {
        let flat_at = self.record.markets[stop.market].flat_at[stop.bot][usize::from(stop.buy)];
        stop.is_stop() && flat_at < stop.written && !self.is_changed_from_outside(stop)
    }

    /// The gateway cancels an order. If that is a position's last stop, its owner must have asked for it.
    pub(super) fn position_keeps_a_stop(&mut self, world: &mut World, index: usize) {
        let stop = &self.record.orders[index];
        let floor = &world.backend().floor;
        let is_open = |order: &Order| order.at_venue(floor).is_some_and(|held| held.is_open());
        // The venue has set this one on the opposite position to the one that it was asked for.
        let is_unasked = stop.is_trailing && stop.parent.is_some();
        if is_unasked || !is_open(stop) || stop.cancel_sent.is_some() || !self.has_guarded_throughout(stop) {
            return;
        }
        self.checks.count("stops.kept");
        let mut line = std::iter::successors(Some(stop), |order| Some(&self.record.orders[order.parent?]));
        let is_asked =
            line.any(|order| order.is_cancel_asked) || self.record.cancel_all_asked[stop.bot] >= stop.written;
        let is_other_stop = |other: &Order| {
            (other.bot, other.market, other.buy) == (stop.bot, stop.market, stop.buy)
                && other.index != index
                && other.is_stop()
                && other.cancel_sent.is_none()
        };
        // The gateway cannot know that one has ended before it is told.
        let stays = |other: &Order| is_open(other) || (!other.venue_orders.is_empty() && !other.is_told_final());
        if !is_asked && !self.record.orders.iter().any(|other| is_other_stop(other) && stays(other)) {
            self.checks.fail("stops.kept", format!("{stop} is its position's last stop, and is cancelled unasked"));
        }
    }

    /// `event` is the order's final one.
    pub(super) fn protection_stays(&mut self, index: usize, event: &OrderEvent) {
        let order = &self.record.orders[index];
        if !order.is_protective() || order.venue_orders.is_empty() {
            return;
        }
        self.checks.count("stops.protective");
        if let Some(cause) = event.reason.as_deref().filter(|cause| SPARING_CAUSES.contains(cause)) {
            self.checks.fail("stops.protective", format!("{order} is {:?} for `{cause}`", event.state));
        }
    }

    /// The stops that one move of the price sets off close no more than the strategy holds.
    pub(super) fn protection_fits(&self, world: &mut World) -> Result<(), String> {
        let floor = &world.venue.backend().floor;
        let mut sums = BTreeMap::new();
        let open = |order: &Order| order.at_venue(floor).filter(|held| held.is_open());
        for order in self.record.orders.iter().filter(|order| order.is_protective() || order.is_trailing) {
            let Some(held) = open(order) else { continue };
            let position = world.bots[order.bot].position(self.plan.markets[order.market]);
            let closable = if order.buy { -position } else { position };
            let rises = held.extra["triggerDirection"] == 1 && self.plan.is_derivative(order.market);
            let sum: &mut Decimal = sums.entry((order.bot, order.market, order.buy, rises)).or_default();
            *sum += if order.is_trailing { Decimal::ZERO } else { held.left() };
            // A stop that cannot be made smaller than the venue's minimum may stay.
            if closable <= Decimal::ZERO || *sum > closable + DUST {
                return Err(format!(
                    "{order} is open, with stops for {sum}, and its strategy's position is {position}"
                ));
            }
        }
        Ok(())
    }
}
