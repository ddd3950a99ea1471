//! A strategy's places, amends and cancels, up to the queue.

use std::time::Duration;

use super::Account;
use super::risk::{Proposal, Stake};
use crate::base::text::printable;
use crate::base::time::ms;
use crate::engine::order::read_order;
use crate::engine::order::{Order, OrderKey, Phase, Wanted};
use crate::engine::shared::Shared;
use crate::protocol::{Amend, Error, ErrorCode, Name, OrderEvent, OrderState, Place, Reply};
use crate::store::History;
use crate::venue::MarketId;

const DEFAULT_TTL: Duration = ms(1000);
/// Places and amends in the queue, for one strategy and for all.
const MAX_QUEUED: usize = 10_000;
const MAX_QUEUED_IN_ALL: usize = 100_000;

enum Known {
    Held(OrderKey),
    /// Only the journal has it.
    Past(Box<Order>),
}

fn unchanged(state: OrderState) -> Reply {
    Reply { state: Some(state), ..Reply::ok() }
}

impl Account {
    pub fn market(&self, name: &Name) -> Result<MarketId, Error> {
        self.market_ids.get(name).copied().ok_or_else(|| {
            let message = format!("the config lists no market `{}` for {}", printable(name, 64), self.name());
            Error::new(ErrorCode::UnknownMarket, message)
        })
    }

    fn find(&self, history: &dyn History, strategy: &Name, id: &Name) -> Result<Option<Known>, Error> {
        if let Some(key) = self.by_client_id.get(&(strategy.clone(), id.clone())) {
            return Ok(Some(Known::Held(*key)));
        }
        let names = [strategy, self.name(), id].map(Name::as_str);
        let past =
            history.order(names).and_then(|body| body.map(|body| read_order(names, &body).map(Box::new)).transpose());
        past.map(|order| order.map(Known::Past))
            .map_err(|cause| Error::new(ErrorCode::JournalUnavailable, format!("`{id}` cannot be looked up: {cause}")))
    }

    fn unknown(&self, strategy: &Name, id: &Name) -> Error {
        Error::new(ErrorCode::UnknownOrder, format!("{strategy} has no order `{id}` in {}", self.name()))
    }

    pub fn order(&self, history: &dyn History, strategy: &Name, id: &Name) -> Result<OrderEvent, Error> {
        match self.find(history, strategy, id)? {
            Some(Known::Held(key)) => Ok(self.orders[&key].event()),
            Some(Known::Past(order)) => Ok(order.event()),
            None => Err(self.unknown(strategy, id)),
        }
    }

    /// The key of an order that is not final, or else its state.
    fn find_live(
        &self,
        history: &dyn History,
        strategy: &Name,
        id: &Name,
    ) -> Result<Result<OrderKey, OrderState>, Error> {
        match self.find(history, strategy, id)? {
            Some(Known::Held(key)) if !self.orders[&key].is_final() => Ok(Ok(key)),
            Some(Known::Held(key)) => Ok(Err(self.orders[&key].state())),
            Some(Known::Past(order)) if order.is_final() => Ok(Err(order.state())),
            _ => Err(self.unknown(strategy, id)),
        }
    }

    fn check_queue(sh: &Shared, strategy: &Name) -> Result<(), Error> {
        if sh.strategies.get(strategy).is_some_and(|owner| owner.queued >= MAX_QUEUED) {
            Err(Error::new(ErrorCode::QueueFull, format!("{strategy} has {MAX_QUEUED} orders queued already")))
        } else if sh.queued >= MAX_QUEUED_IN_ALL && sh.strategies.get(strategy).is_some_and(|owner| owner.queued >= 100)
        {
            Err(Error::new(ErrorCode::QueueFull, format!("the gateway has {MAX_QUEUED_IN_ALL} orders queued already")))
        } else {
            Ok(())
        }
    }

    pub fn place(
        &mut self,
        sh: &mut Shared,
        history: &dyn History,
        strategy: &Name,
        place: Place,
    ) -> Result<Reply, Error> {
        let market = self.market(&place.market)?;
        if let Some(known) = self.find(history, strategy, &place.client_order_id)? {
            let order = match &known {
                Known::Held(key) => &self.orders[key],
                Known::Past(order) => order,
            };
            let message = format!("`{}` already names a different order", place.client_order_id);
            return if order.place.same_order(&place) {
                Ok(unchanged(order.state()))
            } else {
                Err(Error::new(ErrorCode::DuplicateOrder, message))
            };
        }
        sh.halt(self.name(), Some(strategy))?;
        self.admit(sh, market)?;
        Self::check_queue(sh, strategy)?;
        let mut price = place.price;
        self.venue.check(market, &place, &mut price, place.qty, sh.now)?;
        self.check_risk(
            sh,
            &Proposal { strategy, market, place: &place, price, qty: place.qty, old: Stake::default() },
            false,
        )?;
        let deadline = sh.now + place.ttl_ms.map_or(DEFAULT_TTL, ms);
        let mut order = Order::new(strategy.clone(), place, market, price);
        (order.live.taken, order.live.deadline) = (sh.now, deadline);
        order.live.checked = self.has_rules();
        let key = sh.next_id();
        self.insert(sh, key, order);
        self.fresh.push(key);
        Ok(Reply::ok())
    }

    pub fn amend(
        &mut self,
        sh: &mut Shared,
        history: &dyn History,
        strategy: &Name,
        amend: &Amend,
    ) -> Result<Reply, Error> {
        let id = &amend.client_order_id;
        let closed = |what: &str| Error::new(ErrorCode::OrderClosed, format!("`{id}` is {what}"));
        let key = self.find_live(history, strategy, id)?.map_err(|_| closed("final"))?;
        let order = &self.orders[&key];
        if order.cancel_wanted() {
            return Err(closed("being cancelled"));
        }
        if !order.place.rests() && !order.place.is_conditional() {
            return Err(Error::new(ErrorCode::InvalidOrder, "only an order that rests can be amended"));
        }
        self.admit(sh, order.live.market)?;
        self.check_amendable(order)?;
        // A newer amend replaces a queued one, and keeps what it does not name.
        let queued = order.live.amend.as_deref();
        let (new_price, qty) =
            (amend.price.or(queued.and_then(|old| old.price)), amend.qty.or(queued.and_then(|old| old.qty)));
        if let Some(qty) = qty.filter(|qty| *qty <= order.filled()) {
            return Err(Error::new(
                ErrorCode::InvalidOrder,
                format!("qty {qty} is not above the {} already filled", order.filled()),
            ));
        }
        let mut price = new_price.or(order.price);
        self.venue.check(order.live.market, &order.place, &mut price, qty.unwrap_or(order.qty()), sh.now)?;
        let (place, total) = (order.place.clone(), qty.unwrap_or(order.qty()));
        let proposal =
            Proposal { strategy, market: order.live.market, place: &place, price, qty: total, old: order.live.stake };
        self.check_risk(sh, &proposal, price == order.price && total <= order.qty())?;
        let deadline = sh.now + amend.ttl_ms.map_or(DEFAULT_TTL, ms);
        self.change(sh, key, |order| {
            if order.phase == Phase::Queued {
                order.price = price;
                order.size = qty.unwrap_or(order.size);
                order.live.deadline = order.live.deadline.max(deadline);
                order.live.checked = false;
            } else {
                order.live.amend = Some(Box::new(Wanted { price: new_price.and(price), qty, deadline }));
            }
        });
        Ok(Reply::ok())
    }

    pub(super) fn check_amendable(&self, order: &Order) -> Result<(), Error> {
        if self.venue.profile().amend_after_fill || order.filled().is_zero() {
            return Ok(());
        }
        Err(Error::new(
            ErrorCode::Unsupported,
            format!("{} cannot amend an order that is partly filled", self.settings.venue.venue),
        ))
    }

    pub fn cancel(
        &mut self,
        sh: &mut Shared,
        history: &dyn History,
        strategy: &Name,
        id: &Name,
    ) -> Result<Reply, Error> {
        Ok(match self.find_live(history, strategy, id)? {
            Ok(key) => {
                self.cancel_order(sh, key, "requested");
                Reply::ok()
            }
            Err(state) => unchanged(state),
        })
    }

    /// Cancels the orders of one strategy or of all, and says how many that is.
    pub fn cancel_all(
        &mut self,
        sh: &mut Shared,
        strategy: Option<&Name>,
        market: Option<MarketId>,
        reason: &str,
    ) -> u64 {
        let keys = self.select(|order| {
            strategy.is_none_or(|name| order.strategy == *name) && market.is_none_or(|id| order.live.market == id)
        });
        for key in &keys {
            self.cancel_order(sh, *key, reason);
        }
        keys.len() as u64
    }

    pub(super) fn cancel_order(&mut self, sh: &mut Shared, key: OrderKey, reason: &str) {
        let now = sh.now;
        let mut market = None;
        self.change(sh, key, |order| match order.phase {
            Phase::Queued => order.end(now, OrderState::Cancelled, Some(reason.into())),
            Phase::Sent | Phase::Open => {
                order.reason.get_or_insert_with(|| reason.into());
                order.live.amend = None;
                market = Some(order.live.market);
            }
            Phase::Final(_) => {}
        });
        // It may take a sweep.
        if market.is_some_and(|market| self.ban_handled || self.markets[market].outage) {
            self.wake(now);
        }
    }

    /// Ends what is queued in the markets that no longer admit orders.
    pub fn turn_away(&mut self, sh: &mut Shared) {
        let refusals: Vec<_> = (0..self.markets.len()).map(|market| self.admit(sh, market).err()).collect();
        if refusals.iter().all(Option::is_none) {
            return;
        }
        let now = sh.now;
        for key in self.select(|order| order.phase == Phase::Queued || order.live.amend.is_some()) {
            let Some(error) = refusals[self.orders[&key].live.market].clone().map(Box::new) else { continue };
            self.change(sh, key, |order| match order.live.amend.take() {
                Some(_) => order.live.amend_error = Some(error),
                None => order.reject(now, error),
            });
        }
    }
}
