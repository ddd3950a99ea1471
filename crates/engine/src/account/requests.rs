//! Routes what strategies and the native API ask of the account.

use std::time::Duration;

use bytes::Bytes;
use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::{Decimal, Error, ErrorCode, MarketState, Name, Reply, RestCall};
use ordergate_records::{Catalog, History};
use ordergate_venue::{MarketId, Placement, Query};

use super::Account;
use crate::admission::{Asker, Placed, find_live};
use crate::cancels::{self, Pull};
use crate::feeds::TRAFFIC;
use crate::orders::{Class, NewOrder, OrderKey, Reason};
use crate::output::{Caller, ClientId, Output, Promise};
use crate::recovery::Cue;
use crate::relay::RelayRequest;
use crate::scheduler::{Call, CallContent, Vetted};
use crate::shared::Shared;
use crate::stops::{dead_man_warning, fill_in_implied};
use crate::viewers::{self, Topic};
use crate::{Amendment, calls};

const DEFAULT_CALL_TTL: Duration = secs(10);

impl Account {
    /// The market that `user` names, which is taken on if a wildcard covers it and this is its first use.
    pub fn use_market(&mut self, shared: &mut Shared, user: &Name, name: &Name) -> Result<MarketId, Error> {
        if self.markets.is_yet_to_use(name) {
            shared.grants.check(user, self.name(), Some(name))?;
            self.markets.check_room(user)?;
            self.ask(shared, |venue, cx| venue.take_on(name, cx));
            self.drain_signals(shared, None);
            if let Some(market) = self.markets.find(name) {
                self.markets.on_named(market, user);
            }
        }
        let market = self.markets.named(name)?;
        if let Err(error) = self.markets.check_not_mistyped(market) {
            // It may have been listed since.
            self.cue(shared.now, Cue::RulesInDoubt(market));
            return Err(error);
        }
        Ok(market)
    }

    /// The reply rests on the turn's records as the promise says.
    pub fn place(
        &mut self,
        shared: &mut Shared,
        asker: Asker<'_>,
        mut place: Placement,
    ) -> Result<(Reply, Promise), Error> {
        let market = self.use_market(shared, asker.strategy, &place.market)?;
        self.on_order_asked(shared.now, market);
        fill_in_implied(&mut place, &self.venue.profile().markets[market]);
        match admission!(self, shared).place(asker, market, place)? {
            Placed::Tried => Ok((Reply::ok(), Promise::Change)),
            Placed::Repeat(state) => Ok((Reply { state: Some(state), ..Reply::ok() }, Promise::Change)),
            Placed::New(order) => {
                let clearance = order.clearance;
                self.enqueue(shared, order);
                let warning = if clearance.guards { dead_man_warning(self.name(), self.venue.profile()) } else { None };
                let promise = if clearance.class == Class::UrgentExit { Promise::Change } else { Promise::Order };
                Ok((Reply { warning, ..Reply::ok() }, promise))
            }
        }
    }

    /// A strategy that waits for a market to be listed should not have to wait for the next reading too.
    pub(super) fn on_order_asked(&mut self, now: Time, market: MarketId) {
        if self.markets.status(market).state == MarketState::Unlisted {
            self.cue(now, Cue::RulesInDoubt(market));
        }
    }

    pub(super) fn enqueue(&mut self, shared: &mut Shared, order: NewOrder) -> OrderKey {
        self.edit(shared, |books| {
            let key = books.ids.next_id();
            let asked = order.place.qty;
            let is_cut = order.terms.qty < asked;
            books.orders.place(key, books.now, order);
            if is_cut {
                books.orders.note_cut(key, asked);
            }
            key
        })
    }

    pub fn amend(&mut self, shared: &mut Shared, asker: Asker<'_>, amendment: &Amendment) -> Result<Reply, Error> {
        let amended = admission!(self, shared).amend(asker, &amendment.amend)?;
        self.edit(shared, |books| {
            books.orders.set_amend_fields(amended.key, &amendment.native_fields);
            books.orders.amend(amended.key, amended.amend, amended.clearance);
            if let Some(asked) = amended.cut_from {
                books.orders.note_cut(amended.key, asked);
            }
        });
        Ok(Reply::ok())
    }

    pub fn cancel(&mut self, shared: &mut Shared, asker: Asker<'_>, id: &Name) -> Result<Reply, Error> {
        match find_live(&self.view(shared), asker, id)? {
            Ok(key) => {
                let mut keys = vec![key];
                keys.extend(self.orders.stand_ins(key));
                self.pull(shared, Pull::all(keys), Reason::REQUESTED);
                Ok(Reply::ok())
            }
            Err(state) => {
                self.stops.call_off(Some(asker.strategy), |place| place.client_order_id == *id);
                Ok(Reply { state: Some(state), ..Reply::ok() })
            }
        }
    }

    /// Cancels the orders of one strategy or of all, and says how many that is.
    pub fn cancel_all(
        &mut self,
        shared: &mut Shared,
        strategy: Option<&Name>,
        market: Option<MarketId>,
        reason: Reason,
    ) -> u64 {
        let view = view!(self, shared);
        let pull = cancels::cancel_all(&view, strategy, market, &reason);
        if reason == Reason::REQUESTED {
            let name = market.map(|market| view.market_name(market));
            self.stops.call_off(strategy, |place| name.is_none_or(|name| *name == place.market));
        }
        let count = pull.cancelled.len() as u64;
        self.pull(shared, pull, reason);
        count
    }

    pub fn rest_call(
        &mut self,
        shared: &mut Shared,
        asker: Asker<'_>,
        caller: Caller,
        call: RestCall,
        vetted: Vetted,
    ) -> Result<(), Error> {
        calls::check_form(&call)?;
        if let Some(name) = self.venue.market_of(&call)
            && vetted == Vetted::No
            && self.markets.is_yet_to_use(&name)
        {
            self.use_market(shared, asker.strategy, &name)?;
        }
        calls::check_access(&self.view(shared), asker.strategy, &call, vetted)?;
        let strategy = asker.strategy.clone();
        let deadline = asker.written + call.ttl_ms.map_or(DEFAULT_CALL_TTL, ms);
        let query = Query::Raw(Box::new(call));
        let cost = self.venue.cost(&query);
        self.queue_call(shared, Call { caller, strategy, cost, deadline, content: CallContent::Rest(query, vetted) })
    }

    pub fn update_margin(
        &mut self,
        shared: &mut Shared,
        asker: Asker<'_>,
        caller: Caller,
        market: MarketId,
        margin: Decimal,
    ) -> Result<(), Error> {
        calls::check_alone(&self.view(shared), asker.strategy, market)?;
        let (link, frame) = self.ask(shared, |venue, cx| venue.update_margin(market, margin, cx))?;
        let strategy = asker.strategy.clone();
        let cost = frame.cost.clone();
        let deadline = asker.written + DEFAULT_CALL_TTL;
        self.queue_call(shared, Call { caller, strategy, cost, deadline, content: CallContent::Frame(link, frame) })
    }

    fn queue_call(&mut self, shared: &mut Shared, call: Call) -> Result<(), Error> {
        calls::check_not_banned(&self.view(shared), &call)?;
        shared.out.owe_within_limit(call.caller.client)?;
        self.scheduler.queue_call(shared.now, self.venue.profile(), call);
        Ok(())
    }

    pub fn drop_calls_of(&mut self, client: ClientId) {
        self.scheduler.take_calls(self.venue.profile(), |call| call.caller.client == client);
    }

    /// `None` if the reply comes later.
    pub fn show(
        &mut self,
        shared: &mut Shared,
        caller: Caller,
        request: viewers::Request,
    ) -> Result<Option<Reply>, Error> {
        self.viewers.ask(&view!(self, shared), &self.warnings, caller, request, &mut shared.out, &mut self.alarm)
    }

    /// `market` is `None` for a channel of the whole account. Returns what brings the subscriber up to date.
    pub fn subscribe(
        &mut self,
        shared: &Shared,
        client: ClientId,
        strategy: Option<&Name>,
        market: Option<MarketId>,
        channel: &Name,
    ) -> Result<Vec<Bytes>, Error> {
        let now = shared.now;
        if *channel == TRAFFIC {
            let time_ms = shared.out.wall_clock.unix_ms(now);
            return Ok(vec![self.capture.watch(time_ms, client, &*self.venue, &self.settings)]);
        }
        if let (Some(topic), None) = (Topic::of_channel(channel), market) {
            let owner = strategy.cloned();
            let request = viewers::Request { topic, strategy: owner.clone(), owner, market, asked: now, warning: None };
            self.viewers.subscribe(client, request, &mut self.alarm);
            return Ok(Vec::new());
        }
        // The account's other channels are kept under its first market.
        let market = market.unwrap_or(0);
        let link = calls::link_of_channel(&self.view(shared), market, channel)?;
        let name = &self.venue.profile().markets[market].name;
        Ok(self.feeds.subscribe(now, client, (market, name), channel, link, &mut self.alarm))
    }

    pub fn unsubscribe(&mut self, now: Time, client: ClientId, market: Option<MarketId>, channel: &Name) {
        match (Topic::of_channel(channel), market) {
            (Some(topic), None) => self.viewers.unsubscribe(client, topic),
            _ if *channel == TRAFFIC => self.capture.unwatch(client),
            _ => self.feeds.unsubscribe(now, client, market.unwrap_or(0), channel, &mut self.alarm),
        }
    }

    pub fn on_decongested(&mut self, now: Time, client: ClientId, out: &mut Output) {
        self.capture.on_decongested(now, client, out);
        self.feeds.on_decongested(client, out);
        self.viewers.on_decongested(&mut self.alarm);
    }

    pub fn on_relay_request(
        &mut self,
        shared: &mut Shared,
        request: RelayRequest,
        history: &dyn History,
        catalog: &Catalog,
    ) {
        let profile = self.venue.profile();
        match request {
            RelayRequest::Open => {
                self.relay.open(&view!(self, shared), self.checkpoint.native_memo(), &mut shared.out, &mut self.alarm);
            }
            RelayRequest::Recall { strategy } => self.relay.recall(strategy, history, catalog, &mut shared.out),
            RelayRequest::Keep { memo } => self.checkpoint.set_native_memo(memo),
            RelayRequest::Follow { link, topic } => self.relay.follow(profile, &link, topic, &mut self.alarm),
            RelayRequest::Unfollow { link, topic } => {
                let link = self.relay.unfollow(profile, &link, &topic, &mut self.alarm);
                if let Some(socket) = link.and_then(|link| self.links.socket(link)) {
                    self.ask(shared, |venue, cx| venue.relay_topic(socket, &topic, false, cx));
                    self.drain_signals(shared, None);
                }
            }
            RelayRequest::Withdraw { strategy, client_order_id } => {
                if let Some(key) = self.orders.find(&strategy, &client_order_id) {
                    let error = Error::new(ErrorCode::Expired, "not sent: its caller has gone");
                    self.edit(shared, |books| books.orders.turn_away(key, books.now, error));
                }
            }
            RelayRequest::CallOff { strategy, is_cancelled } => self.stops.call_off(Some(&strategy), is_cancelled),
        }
    }
}
