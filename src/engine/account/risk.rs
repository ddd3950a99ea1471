//! Risk limits, for each strategy in the account and for the account as a whole. An exit is never refused.

use rustc_hash::FxHashMap;

use super::Account;
use crate::base::time::secs;
use crate::engine::order::{Order, OrderKey, plus};
use crate::engine::pace::Pace;
use crate::engine::settings::Risk;
use crate::engine::shared::Shared;
use crate::protocol::{Decimal, Error, ErrorCode, Name, OrderType, Place, PositionStatus, Side};
use crate::store::{PositionRow, Record};
use crate::venue::MarketId;

/// What one strategy, or all of them, has at stake in the account.
#[derive(Default)]
pub(super) struct Exposure {
    orders: u32,
    value: Decimal,
    markets: FxHashMap<MarketId, Holding>,
    /// With the rate that it was made for.
    pace: Option<(u32, Pace)>,
}

#[derive(Clone, Copy, Default)]
struct Holding {
    position: Decimal,
    /// What may still fill, to buy and to sell.
    open: [Decimal; 2],
}

/// An order's part in the exposures.
#[derive(Clone, Copy, Default)]
pub(in crate::engine) struct Stake {
    live: bool,
    left: Decimal,
    value: Decimal,
    pub filled: Decimal,
}

impl Stake {
    /// Much quicker to compare than the values. Taking two equal stakes for different does no harm.
    fn bits(&self) -> (bool, [[u8; 16]; 3]) {
        (self.live, [self.left.serialize(), self.value.serialize(), self.filled.serialize()])
    }
}

/// A place, or an amend's new terms.
pub(super) struct Proposal<'a> {
    pub strategy: &'a Name,
    pub market: MarketId,
    pub place: &'a Place,
    pub price: Option<Decimal>,
    pub qty: Decimal,
    /// The stake of the order that is amended.
    pub old: Stake,
}

fn sign(side: Side) -> Decimal {
    if side == Side::Buy { Decimal::ONE } else { Decimal::NEGATIVE_ONE }
}

impl Exposure {
    fn shift(&mut self, market: MarketId, side: Side, old: Stake, new: Stake) -> Decimal {
        let holding = self.markets.entry(market).or_default();
        self.orders = self.orders + u32::from(new.live) - u32::from(old.live);
        // Sums of very large values round, so an empty book of orders is set to exactly nothing.
        self.value = if self.orders == 0 {
            Decimal::ZERO
        } else {
            self.value.saturating_add(new.value).saturating_sub(old.value)
        };
        holding.open[side as usize] += new.left - old.left;
        if !new.filled.is_zero() || !old.filled.is_zero() {
            holding.position += sign(side) * (new.filled - old.filled);
        }
        holding.position
    }

    /// The position that the order would lead to if it filled along with all others on its side.
    fn reach(&self, proposal: &Proposal<'_>) -> Decimal {
        let (holding, side) = (self.markets.get(&proposal.market).copied().unwrap_or_default(), proposal.place.side);
        let position = if side == Side::Buy { holding.position } else { -holding.position };
        [position, holding.open[side as usize], -proposal.old.left, -proposal.old.filled]
            .into_iter()
            .fold(proposal.qty, plus)
    }
}

impl Account {
    /// The price that values an order: its own, or for a market order the far side of the book.
    fn valuing_price(&self, market: MarketId, place: &Place, price: Option<Decimal>) -> Option<Decimal> {
        let touch = || self.touch(market).map(|(bid, ask)| if place.side == Side::Buy { ask } else { bid });
        if place.order_type == OrderType::Limit { price } else { place.trigger_price.or_else(touch).max(price) }
    }

    fn value(&self, market: MarketId, price: Option<Decimal>, qty: Decimal) -> Option<Decimal> {
        if self.venue.profile().markets[market].inverse {
            Some(qty)
        } else {
            price.map(|price| price.saturating_mul(qty))
        }
    }

    /// While an amend is under way the larger of the old and the new terms counts.
    fn stake(&self, order: &Order) -> Stake {
        let filled = order.filled();
        if order.is_final() {
            return Stake { filled, ..Stake::default() };
        }
        let (mut price, mut left) = (order.price, order.qty());
        if let Some(amend) = &order.live.amend {
            (price, left) = (price.max(amend.price), left.max(amend.qty.unwrap_or_default()));
        }
        if let Some(amend) = &order.amending {
            (price, left) = (price.max(amend.price), left.max(amend.total));
        }
        if !filled.is_zero() {
            left = (left - filled).max(Decimal::ZERO);
        }
        let value = self.value(order.live.market, self.valuing_price(order.live.market, &order.place, price), left);
        Stake { live: true, left, value: value.unwrap_or_default(), filled }
    }

    /// Brings the exposures up to date with an order.
    pub(super) fn restake(&mut self, sh: &mut Shared, key: OrderKey) {
        let Some(new) = self.orders.get(&key).map(|order| self.stake(order)) else { return };
        let Some(order) = self.orders.get_mut(&key).filter(|order| order.live.stake.bits() != new.bits()) else {
            return;
        };
        let (old, market, side) = (std::mem::replace(&mut order.live.stake, new), order.live.market, order.place.side);
        self.exposure.shift(market, side, old, new);
        let qty = self.exposures.entry(order.strategy.clone()).or_default().shift(market, side, old, new);
        if new.filled != old.filled {
            let row = PositionRow {
                strategy: order.strategy.clone(),
                account: self.settings.name.clone(),
                market: order.place.market.clone(),
                qty: qty.normalize().to_string(),
            };
            sh.out.records.push(Record::Position(row));
        }
    }

    pub fn set_position(&mut self, strategy: &Name, market: MarketId, qty: Decimal) {
        let old = std::mem::replace(
            &mut self.exposures.entry(strategy.clone()).or_default().markets.entry(market).or_default().position,
            qty,
        );
        self.exposure.markets.entry(market).or_default().position += qty - old;
    }

    pub fn positions(&self) -> impl Iterator<Item = PositionStatus> {
        let all = self.exposures.iter().flat_map(|(strategy, exposure)| {
            exposure.markets.iter().map(move |(market, holding)| (strategy, *market, holding.position))
        });
        all.filter(|(.., qty)| !qty.is_zero()).map(|(strategy, market, qty)| PositionStatus {
            strategy: strategy.clone(),
            account: self.name().clone(),
            market: self.venue.profile().markets[market].name.clone(),
            position_index: None,
            qty: qty.normalize(),
        })
    }

    /// Forgets a strategy that has nothing at stake.
    pub(super) fn forget_exposure(&mut self, strategy: &Name) {
        let idle = |exposure: &Exposure| {
            exposure.orders == 0 && exposure.markets.values().all(|holding| holding.position.is_zero())
        };
        if self.exposures.get(strategy).is_some_and(idle) {
            self.exposures.remove(strategy);
        }
    }

    pub(super) fn check_risk(&mut self, sh: &Shared, proposal: &Proposal<'_>, shrinks: bool) -> Result<(), Error> {
        let own = sh.strategies.get(proposal.strategy).and_then(|strategy| strategy.policy.risk.as_deref());
        if own.is_none() && self.settings.risk.is_none() {
            return Ok(());
        }
        let own_exposure = &*self.exposures.entry(proposal.strategy.clone()).or_default();
        // An exit only ever brings the position towards zero, even if all others on its side fill too.
        if shrinks || proposal.place.reduce_only || own_exposure.reach(proposal) <= Decimal::ZERO {
            return Ok(());
        }
        let shared = self.settings.risk.clone().filter(|_| self.exposure.reach(proposal) > Decimal::ZERO);
        let refuse = |whose: &Name, why| Error::new(ErrorCode::RiskLimit, format!("{whose}: {why}"));
        let name = self.name().clone();
        own.map_or(Ok(()), |risk| self.within(risk, &self.exposures[proposal.strategy], proposal))
            .map_err(|why| refuse(proposal.strategy, why))?;
        shared
            .as_ref()
            .map_or(Ok(()), |risk| self.within(risk, &self.exposure, proposal))
            .map_err(|why| refuse(&name, why))?;
        let paces = [
            (proposal.strategy, own, self.exposures.get_mut(proposal.strategy)),
            (&name, shared.as_deref(), Some(&mut self.exposure)),
        ];
        for (whose, risk, exposure) in paces {
            let (Some(rate), Some(exposure)) = (risk.and_then(|risk| risk.max_orders_per_second), exposure) else {
                continue;
            };
            exposure.pace.take_if(|(made_for, _)| *made_for != rate);
            let (_, pace) = exposure.pace.get_or_insert_with(|| (rate, Pace::new(sh.now, secs(1) / rate, rate)));
            pace.take(sh.now)
                .map_err(|wait| refuse(whose, format!("over max_orders_per_second {rate}")).retry_after(wait))?;
        }
        Ok(())
    }

    fn within(&self, risk: &Risk, exposure: &Exposure, proposal: &Proposal<'_>) -> Result<(), String> {
        let Proposal { market, place, price, qty, old, .. } = *proposal;
        let at_most = |what: &str, value: Option<Decimal>, key: &str, limit: Option<Decimal>| match (value, limit) {
            (None, Some(_)) => {
                Err(format!("{key} cannot be checked: the order has no price and there is no live book"))
            }
            (Some(value), Some(limit)) if value > limit => {
                Err(format!("{what} {} is over {key} {limit}", value.normalize()))
            }
            _ => Ok(()),
        };
        let (sizes, valued_at) = (risk.markets.get(&place.market), self.valuing_price(market, place, price));
        at_most(
            "qty",
            Some(qty),
            "max_order_qty",
            sizes.and_then(|sizes| sizes.max_order_qty).or(risk.sizes.max_order_qty),
        )?;
        at_most("order value", self.value(market, valued_at, qty), "max_order_value", risk.max_order_value)?;
        at_most(
            "open orders",
            (!old.live).then(|| exposure.orders + 1).map(Decimal::from).or(Some(Decimal::ZERO)),
            "max_open_orders",
            risk.max_open_orders.map(Decimal::from),
        )?;
        let open_value = self
            .value(market, valued_at, qty - old.filled)
            .map(|value| exposure.value.saturating_sub(old.value).saturating_add(value));
        at_most("open value", open_value, "max_open_value", risk.max_open_value)?;
        let max_position = sizes.and_then(|sizes| sizes.max_position).or(risk.sizes.max_position);
        at_most("position, with open orders,", Some(exposure.reach(proposal)), "max_position", max_position)?;
        let (Some(percent), Some(price), false) = (risk.price_collar_percent, price, place.is_conditional()) else {
            return Ok(());
        };
        let (bid, ask) = self.touch(market).ok_or("price_collar_percent cannot be checked: there is no live book")?;
        let share = percent / Decimal::ONE_HUNDRED;
        let (low, high) = ((bid * (Decimal::ONE - share)).normalize(), (ask * (Decimal::ONE + share)).normalize());
        if (low..=high).contains(&price) {
            Ok(())
        } else {
            Err(format!("price {price} is outside the collar of {low} to {high}"))
        }
    }
}
