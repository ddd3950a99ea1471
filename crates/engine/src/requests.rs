//! Hands a client's request to the part that answers it, once `sessions` has said that the client may ask.

use ordergate_base::lines::parse::Parsed;
use ordergate_base::text::{listed, printable};
use ordergate_base::time::Time;
use ordergate_protocol::{
    self as protocol, Error, ErrorCode, Event, GapEvent, Hello, Id, Name, Reply, Request, RestCall, StateQuery,
    Subscription, to_line,
};
use ordergate_venue::Placement;

use super::admission::{Asker, order_event};
use super::orders::Reason;
use super::output::{AccountId, Caller, ClientId, Promise};
use super::reports::{self, Announcement};
use super::scheduler::Vetted;
use super::sessions::{self, Greeting, Identity, Journal, Stake};
use super::viewers::{self, Topic};
use super::{Amendment, Command, Engine, History, stake_of};

/// Whose turn the reads of an admin without a strategy take. No strategy can have this name.
pub(super) static ADMIN: Name = Name::new_static("(admin)");
/// Stands for all other clients without a strategy.
static OBSERVERS: Name = Name::new_static("(observers)");

/// A request's sender, and what goes with it.
struct Envelope<'a> {
    client: ClientId,
    id: Option<&'a Id>,
    who: Identity,
    written: Time,
    history: &'a dyn History,
}

impl Envelope<'_> {
    fn caller(&self) -> Caller {
        Caller { client: self.client, id: self.id.cloned() }
    }

    /// Who answers for a market that the request takes on.
    fn user(&self) -> &Name {
        self.who.strategy.as_ref().unwrap_or(if self.who.admin { &ADMIN } else { &OBSERVERS })
    }

    /// The client's own strategy, or the one that an admin names.
    fn asker<'a>(&'a self, named: Option<&'a Name>) -> Result<Asker<'a>, Error> {
        Ok(Asker { strategy: self.who.owner(named)?, written: self.written, history: self.history })
    }
}

impl Engine {
    pub(super) fn request(&mut self, client: ClientId, parsed: Parsed, written: Time, history: &dyn History) {
        self.command(client, parsed.id, parsed.request.map(Command::Request), written, history);
    }

    /// The command's deadline runs from `written`.
    pub(super) fn command(
        &mut self,
        client: ClientId,
        id: Option<Id>,
        command: Result<Command, Error>,
        written: Time,
        history: &dyn History,
    ) {
        let Some(who) = self.sessions.hear(self.shared.now, client) else { return };
        let envelope = Envelope { client, id: id.as_ref(), who, written, history };
        match command.and_then(|command| self.serve(&envelope, command)) {
            Ok(Some(reply)) => self.shared.out.reply(client, id.as_ref(), reply),
            Ok(None) => {}
            Err(error) => self.shared.out.reply(client, id.as_ref(), error),
        }
    }

    /// `None` if the reply has been sent, or comes later.
    fn serve(&mut self, envelope: &Envelope<'_>, command: Command) -> Result<Option<Reply>, Error> {
        let needs_hello = !matches!(command, Command::Request(Request::Hello(_) | Request::Status | Request::Ping));
        if needs_hello && !envelope.who.greeted {
            return Err(Error::new(ErrorCode::HelloRequired, "say `hello` first"));
        }
        match command {
            Command::Request(request) => self.serve_request(envelope, request),
            Command::Place(place) => self.place(envelope, place).map(Some),
            Command::Amend(amendment) => self.amend(envelope, &amendment).map(Some),
            Command::VettedCall(call) => self.rest_call(envelope, call, Vetted::Yes).map(|()| None),
        }
    }

    /// The account checks the rights for this and for an amend, since a strategy may always get out.
    fn place(&mut self, envelope: &Envelope<'_>, place: Placement) -> Result<Reply, Error> {
        let account = self.account(&place.account)?;
        let (reply, promise) = self.accounts[account].place(&mut self.shared, envelope.asker(None)?, place)?;
        self.shared.out.promise(envelope.id, promise);
        Ok(reply)
    }

    fn amend(&mut self, envelope: &Envelope<'_>, amendment: &Amendment) -> Result<Reply, Error> {
        let account = self.account(&amendment.amend.account)?;
        let reply = self.accounts[account].amend(&mut self.shared, envelope.asker(None)?, amendment)?;
        self.shared.out.promise(envelope.id, Promise::Change);
        Ok(reply)
    }

    fn rest_call(&mut self, envelope: &Envelope<'_>, call: RestCall, vetted: Vetted) -> Result<(), Error> {
        let who = &envelope.who;
        let admin_reads = who.admin && who.strategy.is_none() && call.method == "GET";
        let asker = envelope.asker(admin_reads.then_some(&ADMIN))?;
        let account = self.account(&call.account)?;
        self.shared.grants.check(asker.strategy, &call.account, None)?;
        self.accounts[account].rest_call(&mut self.shared, asker, envelope.caller(), call, vetted)
    }

    fn serve_request(&mut self, envelope: &Envelope<'_>, request: Request) -> Result<Option<Reply>, Error> {
        let Envelope { client, id, who, history, .. } = envelope;
        let reply = match request {
            Request::Hello(hello) => return self.hello(envelope, hello).map(|()| None),
            Request::Ping => Reply::ok(),
            Request::Status => {
                let mut status = self.status();
                status.positions.retain(|position| who.admin || Some(&position.strategy) == who.strategy.as_ref());
                if let Some((cluster, node)) = status.cluster.as_mut().zip(self.sessions.node_of(*client)) {
                    cluster.node = node.clone();
                }
                Reply { gateway: Some(Box::new(status)), ..Reply::ok() }
            }
            Request::Orders => {
                let strategy = if who.admin { who.strategy.as_ref() } else { Some(who.trader()?) };
                let orders = self.accounts.iter().flat_map(|account| account.open_orders(strategy));
                self.shared.out.reply_with_orders(*client, *id, orders);
                return Ok(None);
            }
            Request::Order(order) => {
                let view = self.view(self.account(&order.account)?);
                let order = order_event(&view, envelope.asker(order.strategy.as_ref())?, &order.client_order_id)?;
                Reply { orders: Some(vec![order]), ..Reply::ok() }
            }
            Request::Place(place) => self.place(envelope, place.into())?,
            Request::Amend(amend) => self.amend(envelope, &amend.into())?,
            Request::Cancel(cancel) => {
                let account = self.account(&cancel.account)?;
                let asker = envelope.asker(cancel.strategy.as_ref())?;
                self.accounts[account].cancel(&mut self.shared, asker, &cancel.client_order_id)?
            }
            Request::CancelAll(all) => {
                let account = self.account(&all.account)?;
                let account = &mut self.accounts[account];
                let owner = who.owner(all.strategy.as_ref())?;
                let markets = account.view(&self.shared).markets;
                let count = match &all.market {
                    Some(name) if markets.is_yet_to_use(name) => 0,
                    name => {
                        let market = name.as_ref().map(|name| markets.named(name)).transpose()?;
                        account.cancel_all(&mut self.shared, Some(owner), market, Reason::REQUESTED)
                    }
                };
                Reply { count: Some(count), warning: self.stranger_warning(owner, *history), ..Reply::ok() }
            }
            Request::Markets(query) => return self.show(envelope, Topic::Markets, &query),
            Request::Positions(query) => return self.show(envelope, Topic::Positions, &query),
            Request::Balances(query) => return self.show(envelope, Topic::Balances, &query),
            Request::Subscribe(to) => return self.subscribe(envelope, &to).map(|()| None),
            Request::Unsubscribe(from) => {
                if !self.view(self.account(&from.account)?).markets.is_yet_to_use(&from.market) {
                    self.unsubscribe(*client, self.subscription(&from)?);
                }
                Reply::ok()
            }
            Request::Rest(call) => return self.rest_call(envelope, call, Vetted::No).map(|()| None),
            Request::UpdateMargin(update) => {
                let asker = envelope.asker(None)?;
                let account = self.account(&update.account)?;
                let market = self.accounts[account].use_market(&mut self.shared, asker.strategy, &update.market)?;
                self.shared.grants.check(asker.strategy, &update.account, Some(&update.market))?;
                let account = &mut self.accounts[account];
                return account
                    .update_margin(&mut self.shared, asker, envelope.caller(), market, update.margin)
                    .map(|()| None);
            }
            Request::Halt(scope) => self.set(envelope, |engine| engine.halt(&scope, *history))?,
            Request::Resume(scope) => self.set(envelope, |engine| engine.resume(&scope))?,
            Request::SetPosition(set) => self.set(envelope, |engine| engine.set_position(set, *history))?,
            Request::Adopt(adopt) => self.set(envelope, |engine| engine.adopt(&adopt, *history))?,
            Request::ClosePosition(close) => {
                who.check_admin()?;
                let account = self.account(&close.account)?;
                self.accounts[account].close_position(&mut self.shared, &close, envelope.written)?
            }
            Request::Inspect(inspect) => {
                who.check_admin()?;
                let account = self.account(&inspect.account)?;
                if inspect.refresh {
                    self.accounts[account].refresh(self.shared.now);
                }
                let inspection = reports::inspection(&self.view(account));
                Reply { body: serde_json::to_value(inspection).ok(), ..Reply::ok() }
            }
            Request::Reload => {
                who.check_admin()?;
                self.shared.out.owe(*client);
                self.reloads.push(envelope.caller());
                return Ok(None);
            }
            Request::Handover(handover) => {
                who.check_admin()?;
                if self.cluster.is_none() {
                    return Err(Error::new(ErrorCode::NoStandby, "the config has no `[cluster]`"));
                }
                self.shared.out.owe(*client);
                self.handovers.push(super::HandoverRequest { caller: envelope.caller(), to: handover.to });
                return Ok(None);
            }
        };
        Ok(Some(reply))
    }

    /// An admin's change that is to outlast a restart.
    fn set(
        &mut self,
        envelope: &Envelope<'_>,
        change: impl FnOnce(&mut Engine) -> Result<Reply, Error>,
    ) -> Result<Reply, Error> {
        envelope.who.check_admin()?;
        let reply = change(self)?;
        self.shared.out.promise(envelope.id, Promise::Setting);
        Ok(reply)
    }

    fn hello(&mut self, envelope: &Envelope<'_>, hello: Hello) -> Result<(), Error> {
        let client = envelope.client;
        let stake = hello.strategy.as_ref().map_or(Stake::None, |name| stake_of(&self.accounts, &self.shared, name));
        let shared = &mut self.shared;
        let journal = Journal {
            history: envelope.history,
            catalog: &self.catalog,
            gaps: shared.authority.gaps(),
            last_seq: shared.ids.last_seq(),
        };
        let greeting = Greeting { now: shared.now, client, hello, stake };
        let reply = self.sessions.hello(greeting, &self.settings, &journal, &mut shared.grants, &mut shared.out)?;
        shared.out.reply(client, envelope.id, Reply { protocol: Some(protocol::VERSION), ..reply });
        let clock = shared.out.wall_clock;
        let states: Vec<_> = self.views().flat_map(|view| reports::greeting(&view, clock)).collect();
        for Announcement { account, market, event } in states {
            if self.sessions.may_see(client, &account, market.as_ref(), &self.shared.grants) {
                self.shared.out.send(client, to_line(&event));
            }
        }
        Ok(())
    }

    fn show(&mut self, envelope: &Envelope<'_>, topic: Topic, query: &StateQuery) -> Result<Option<Reply>, Error> {
        let who = &envelope.who;
        let account = self.account(&query.account)?;
        let market = query.market.as_ref();
        let market = market
            .map(|name| self.accounts[account].use_market(&mut self.shared, envelope.user(), name))
            .transpose()?;
        self.check_channel(envelope.client, &(account, market, topic.name().into()))?;
        let owner =
            if query.strategy.is_some() { Some(who.owner(query.strategy.as_ref())?) } else { who.strategy.as_ref() };
        let warning = query.strategy.as_ref().and_then(|name| self.stranger_warning(name, envelope.history));
        let strategy = who.strategy.clone();
        let owner = owner.cloned();
        let asked = self.shared.now;
        let request = viewers::Request { topic, strategy, owner, market, asked, warning };
        self.accounts[account].show(&mut self.shared, envelope.caller(), request)
    }

    fn subscription(&self, to: &Subscription) -> Result<sessions::Subscription, Error> {
        let account = self.account(&to.account)?;
        let is_account_wide = Subscription::is_account_wide(&to.channel, !to.market.is_empty());
        let market = if is_account_wide { None } else { Some(self.view(account).markets.named(&to.market)?) };
        Ok((account, market, to.channel.clone()))
    }

    fn check_channel(
        &self,
        client: ClientId,
        (account, market, channel): &sessions::Subscription,
    ) -> Result<(), Error> {
        let account = self.view(*account);
        let market = market.map(|market| account.market_name(market));
        self.sessions.check_channel(client, (account.name(), market, channel), &self.settings, &self.shared.grants)
    }

    fn subscribe(&mut self, envelope: &Envelope<'_>, to: &Subscription) -> Result<(), Error> {
        let Envelope { client, id, who, .. } = envelope;
        let account = self.account(&to.account)?;
        if !Subscription::is_account_wide(&to.channel, !to.market.is_empty()) {
            self.accounts[account].use_market(&mut self.shared, envelope.user(), &to.market)?;
        }
        let subscription = self.subscription(to)?;
        self.check_channel(*client, &subscription)?;
        self.sessions.check_room(*client, &subscription)?;
        let catch_up = self.accounts[subscription.0].subscribe(
            &self.shared,
            *client,
            who.strategy.as_ref(),
            subscription.1,
            &to.channel,
        )?;
        self.sessions.note_subscription(*client, subscription, true);
        self.shared.out.reply(*client, *id, Reply::ok());
        for line in catch_up {
            self.shared.out.send(*client, line);
        }
        Ok(())
    }

    pub(super) fn unsubscribe(&mut self, client: ClientId, subscription: sessions::Subscription) {
        self.accounts[subscription.0].unsubscribe(self.shared.now, client, subscription.1, &subscription.2);
        self.sessions.note_subscription(client, subscription, false);
    }

    /// Ends each subscription that its client may no longer have, with a `gap` event.
    pub(super) fn review_subscriptions(&mut self) {
        for (client, subscription) in self.sessions.subscriptions() {
            if self.check_channel(client, &subscription).is_err() {
                let account = self.view(subscription.0);
                let channel = subscription.2.clone();
                // The account's other channels bear its first market's name.
                let market = subscription.1.or(Topic::of_channel(&channel).is_none().then_some(0));
                let market = market.map(|market| account.market_name(market).clone()).unwrap_or_default();
                let gap = GapEvent { account: account.name().clone(), market, channel };
                self.shared.out.send(client, to_line(&Event::Gap(gap)));
                self.unsubscribe(client, subscription);
            }
        }
    }

    pub(super) fn account(&self, name: &Name) -> Result<AccountId, Error> {
        self.accounts.iter().position(|account| account.name() == name).ok_or_else(|| {
            let known = listed(self.accounts.iter().map(|account| account.name()));
            Error::new(
                ErrorCode::UnknownAccount,
                format!("there is no account `{}`; the config has {known}", printable(name, 64)),
            )
        })
    }
}
