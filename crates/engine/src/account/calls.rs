//! A strategy's requests that are no orders: subscriptions, and calls that are passed on to the venue.

use std::time::Duration;

use bytes::Bytes;
use ordergate_base::text::{listed, printable};
use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::{Decimal, Error, ErrorCode, Name, RestCall};
use ordergate_venue::wire::NetAction;
use ordergate_venue::{Access, HoldKind, MarketId, Query};

use super::Account;
use super::intake::Asker;
use crate::feeds::{BBO, BUDGET, MARK, ORDERS, TRAFFIC};
use crate::markets::ban_error;
use crate::output::{Caller, ClientId, Output};
use crate::scheduler::{Call, CallContent, Permit, Request, Vetted};
use crate::shared::Shared;
use crate::viewers::{self, Topic};

const DEFAULT_TTL: Duration = secs(10);
/// Calls that one client may have unanswered.
const MAX_CALLS: usize = 256;
/// For an error's advice: the channels that some venue has, and those of every account.
const CHANNELS: [&str; 7] = ["book", "bbo", "trades", "mark", "ticker", "positions", "wallet"];
const ACCOUNT_CHANNELS: &str = "markets, positions, balances, budget, orders, traffic";

pub(super) fn check_unanswered(shared: &Shared, client: ClientId) -> Result<(), Error> {
    if shared.out.owed(client) < MAX_CALLS {
        return Ok(());
    }
    Err(Error::new(ErrorCode::QueueFull, format!("{MAX_CALLS} requests of this connection are unanswered already")))
}

fn check_form(call: &RestCall) -> Result<(), Error> {
    let plain = |segment: &str| {
        !segment.is_empty() && segment.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
    };
    if call.path.len() > 256 || !call.path.strip_prefix('/').is_some_and(|path| path.split('/').all(plain)) {
        let path = printable(&call.path, 64);
        let message = format!("`path` must be like /api/v1/positions, with parameters in `query`: got `{path}`");
        return Err(Error::new(ErrorCode::BadRequest, message));
    }
    if !matches!(&*call.method, "GET" | "POST" | "PUT" | "DELETE") || (call.method == "GET" && call.body.is_some()) {
        return Err(Error::new(
            ErrorCode::BadRequest,
            "`method` must be GET, without a `body`, or POST, PUT or DELETE",
        ));
    }
    Ok(())
}

impl Account {
    /// `market` is `None` for a channel of the whole account. Returns what brings the subscriber up to date.
    pub fn subscribe(
        &mut self,
        shared: &Shared,
        (client, strategy): (ClientId, Option<&Name>),
        market: Option<MarketId>,
        channel: &Name,
    ) -> Result<Vec<Bytes>, Error> {
        let now = shared.now;
        if *channel == TRAFFIC {
            return Ok(vec![self.capture.watch(
                shared.out.wall_clock.unix_ms(now),
                client,
                &*self.venue,
                &self.settings,
            )]);
        }
        self.alarm.set(now);
        if let Some(topic) = Topic::of_channel(channel).filter(|_| market.is_none()) {
            let (strategy, owner) = (strategy.cloned(), strategy.cloned());
            self.viewers
                .subscribe(client, viewers::Request { topic, strategy, owner, market, asked: now, warning: None });
            return Ok(Vec::new());
        }
        let market = market.unwrap_or(0);
        if !self.has_channel(market, channel) {
            let known = listed(CHANNELS.into_iter().filter(|known| self.has_channel(market, known)));
            let venue = self.settings.venue.adapter.name;
            let channel = printable(channel, 64);
            let name = self.market_name(market);
            let message = format!(
                "{venue} has no channel `{channel}` for {name}; it has {known}, and without a market {ACCOUNT_CHANNELS}"
            );
            return Err(Error::new(ErrorCode::Unsupported, message));
        }
        let link = self.venue.feed(market, if *channel == BBO { "book" } else { channel });
        Ok(self.feeds.subscribe(now, client, (market, &self.venue.profile().markets[market].name), channel, link))
    }

    fn has_channel(&self, market: MarketId, channel: &str) -> bool {
        let is_polled = channel == MARK && self.venue.profile().polls_marks;
        is_polled
            || [BBO, BUDGET, ORDERS].iter().any(|own| own == channel)
            || self.venue.feed(market, channel).is_some()
    }

    pub fn unsubscribe(&mut self, now: Time, client: ClientId, market: Option<MarketId>, channel: &Name) {
        match Topic::of_channel(channel).filter(|_| market.is_none()) {
            Some(topic) => self.viewers.unsubscribe(client, topic),
            None if *channel == TRAFFIC => self.capture.unwatch(client),
            None => self.feeds.unsubscribe(now, client, market.unwrap_or(0), channel),
        }
        self.alarm.set(now);
    }

    pub fn on_decongested(&mut self, now: Time, client: ClientId, out: &mut Output) {
        self.capture.on_decongested(now, client, out);
        self.feeds.on_decongested(client, out);
        if !self.viewers.is_empty() {
            self.wake();
        }
    }

    pub fn rest_call(
        &mut self,
        shared: &mut Shared,
        asker: Asker<'_>,
        caller: Caller,
        call: RestCall,
        vetted: Vetted,
    ) -> Result<(), Error> {
        check_form(&call)?;
        if let Some(name) = self.venue.market_of(&call).filter(|name| vetted == Vetted::No && self.is_yet_to_use(name))
        {
            self.use_market(shared, asker.strategy, &name)?;
        }
        self.check_call(shared, asker.strategy, &call, vetted)?;
        let strategy = asker.strategy.clone();
        let deadline = asker.written + call.ttl_ms.map_or(DEFAULT_TTL, ms);
        let query = Query::Raw(Box::new(call));
        self.queue_call(
            shared,
            Call {
                caller,
                strategy,
                cost: self.venue.cost(&query),
                deadline,
                content: CallContent::Rest(query, vetted),
            },
        )
    }

    fn check_call(&self, shared: &Shared, strategy: &Name, call: &RestCall, vetted: Vetted) -> Result<(), Error> {
        let forbidden =
            |why: &str| Err(Error::new(ErrorCode::Forbidden, format!("{} {} {why}", call.method, call.path)));
        // A call's parameters cannot be held to a list of markets.
        let is_tied = shared.grants.get(strategy).is_some_and(|grant| grant.policy.markets.is_some());
        match self.venue.access(call) {
            Access::Never => forbidden("is order entry or a credential, which `request` never reaches"),
            Access::Public | Access::MarginMode { is_same: true, .. } => Ok(()),
            Access::MarginMode { fixed, .. } => {
                let account = self.name();
                let mode = fixed.word();
                let message = format!("{account} stays in {mode} margin, since the config's `margin_mode` says so");
                Err(Error::new(ErrorCode::Conflict, message))
            }
            _ if vetted == Vetted::Yes => Ok(()),
            _ if is_tied => forbidden(&format!("concerns the whole account, and {strategy} is tied to markets")),
            Access::Listed | Access::Margin { is_open: false, .. }
                if !self.settings.allow_writes.contains(&call.path) =>
            {
                forbidden("is not in the account's `allow_writes`")
            }
            Access::Margin { reach, .. } => self.markets.ids().filter(|id| reach.covers(*id)).try_for_each(|market| {
                shared.halts.check(self.name(), Some(strategy), Some(self.market_name(market)))?;
                self.check_alone(strategy, market)
            }),
            Access::Read | Access::Listed => Ok(()),
        }
    }

    /// Leverage and margin are the account's, so a change reaches everybody in the market.
    fn check_alone(&self, strategy: &Name, market: MarketId) -> Result<(), Error> {
        let Some(other) = self.risk.stakes(&self.positions).other_in(strategy, market) else { return Ok(()) };
        let name = self.market_name(market);
        let message =
            format!("{other} has a position or an order in {name}, whose leverage or margin this would change");
        Err(Error::new(ErrorCode::Conflict, message))
    }

    pub fn update_margin(
        &mut self,
        shared: &mut Shared,
        asker: Asker<'_>,
        caller: Caller,
        market: MarketId,
        margin: Decimal,
    ) -> Result<(), Error> {
        self.check_alone(asker.strategy, market)?;
        let (link, frame) = self.ask(shared, |venue, cx| venue.update_margin(market, margin, cx))?;
        let strategy = asker.strategy.clone();
        let cost = frame.cost.clone();
        let deadline = asker.written + DEFAULT_TTL;
        self.queue_call(shared, Call { caller, strategy, cost, deadline, content: CallContent::Frame(link, frame) })
    }

    fn queue_call(&mut self, shared: &mut Shared, call: Call) -> Result<(), Error> {
        let hold = self.scheduler.permits.hold_on(&shared.budgets, shared.now, call.cost.iter().copied());
        if let Some((until, HoldKind::Ban)) = hold {
            return Err(ban_error(self.name(), shared.now, until));
        }
        check_unanswered(shared, call.caller.client)?;
        shared.out.owe(call.caller.client);
        self.scheduler.queue_call(shared.now, self.venue.profile(), call);
        Ok(())
    }

    pub(super) fn expire_calls(&mut self, shared: &mut Shared) {
        for call in self.scheduler.take_expired_calls(shared.now, self.venue.profile()) {
            let message = "not sent within its ttl: no budget or no connection, or the venue has refused such calls";
            shared.out.answer(&call.caller, Error::new(ErrorCode::Expired, message));
        }
    }

    pub fn drop_calls_of(&mut self, client: ClientId) {
        self.scheduler.take_calls(self.venue.profile(), |call| call.caller.client == client);
    }

    pub(super) fn send_call(&mut self, shared: &mut Shared, call: Call, permit: Permit) {
        let check_again = |()| match &call.content {
            CallContent::Rest(Query::Raw(raw), vetted) => self.check_call(shared, &call.strategy, raw, *vetted),
            _ => Ok(()),
        };
        if let Err(error) = shared.grants.check(&call.strategy, self.name(), None).and_then(check_again) {
            return shared.out.answer(&call.caller, error);
        }
        self.scheduler.charge_call(self.venue.profile(), &call, shared.grants.weight(&call.strategy));
        match call.content {
            CallContent::Rest(query, _) => {
                self.send_query(shared, permit, query, Some((call.caller, call.deadline)));
            }
            CallContent::Frame(link, frame) => {
                let socket = self.links.socket(link).expect("the call was picked for its link being up");
                self.links.on_sent(shared.now, socket, frame.id, &mut self.alarm);
                self.launch(
                    shared,
                    (frame.id, Request::Frame(Some(call.caller))),
                    permit,
                    NetAction::Send(socket, frame.text),
                );
            }
        }
    }
}
