//! Checks a client's rights, and hands its request to the account.

use super::account::Caller;
use super::shared::{AccountId, ClientId};
use super::{Engine, History};
use crate::base::text::printable;
use crate::protocol::parse::Parsed;
use crate::protocol::{Error, ErrorCode, Id, Name, Reply, Request, Subscription};
use crate::venue::MarketId;

impl Engine {
    pub(super) fn request(&mut self, client: ClientId, Parsed { id, request }: Parsed, history: &dyn History) {
        let Some(state) = self.shared.clients.get_mut(&client) else { return };
        state.heard = self.shared.now;
        match request.and_then(|request| self.serve(client, id.as_ref(), request, history)) {
            Ok(Some(reply)) => self.shared.reply(client, id.as_ref(), reply),
            Ok(None) => {}
            Err(error) => self.shared.reply(client, id.as_ref(), error),
        }
    }

    /// `None` if the reply has been sent, or comes later.
    fn serve(
        &mut self,
        client: ClientId,
        id: Option<&Id>,
        request: Request,
        history: &dyn History,
    ) -> Result<Option<Reply>, Error> {
        let state = &self.shared.clients[&client];
        let (who, is_admin) = (state.strategy.clone(), state.admin);
        if !state.greeted && !matches!(request, Request::Hello(_) | Request::Status | Request::Ping) {
            return Err(Error::new(ErrorCode::HelloRequired, "say `hello` first"));
        }
        let trader =
            || who.as_ref().ok_or_else(|| Error::new(ErrorCode::Forbidden, "this needs a `strategy` in `hello`"));
        let admin = || {
            is_admin.then_some(()).ok_or_else(|| {
                Error::new(ErrorCode::Forbidden, "only an admin may do this; see `access.admins` in the config")
            })
        };
        // An admin may name another strategy.
        let owner = |named: Option<Name>| match named {
            Some(name) if who.as_ref() != Some(&name) => admin().map(|()| name),
            _ => trader().cloned(),
        };
        let caller = || Caller { client, id: id.cloned() };
        let who = who.as_ref();
        Ok(Some(match request {
            Request::Hello(hello) => return self.hello(client, id, hello, history).map(|()| None),
            Request::Ping => Reply::ok(),
            Request::Status => {
                let mut status = self.status();
                status.positions.retain(|position| is_admin || Some(&position.strategy) == who);
                Reply { gateway: Some(Box::new(status)), ..Reply::ok() }
            }
            Request::Halt(scope) => admin().and_then(|()| self.halt(scope))?,
            Request::Resume(scope) => admin().and_then(|()| self.resume(&scope))?,
            Request::SetPosition(set) => admin().and_then(|()| self.set_position(set))?,
            Request::Reload => {
                admin()?;
                self.shared.clients.entry(client).and_modify(|state| state.calls += 1);
                self.reloads.push(caller());
                return Ok(None);
            }
            Request::Orders => {
                let strategy = if is_admin { who } else { Some(trader()?) };
                Reply {
                    orders: Some(self.accounts.iter().flat_map(|account| account.orders_of(strategy)).collect()),
                    ..Reply::ok()
                }
            }
            Request::Order(order) => {
                let account = self.account(None, &order.account)?;
                Reply {
                    orders: Some(vec![self.accounts[account].order(
                        history,
                        &owner(order.strategy)?,
                        &order.client_order_id,
                    )?]),
                    ..Reply::ok()
                }
            }
            Request::Place(place) => {
                let (account, _) = self.market(who, &place.account, &place.market)?;
                let reply = self.accounts[account].place(&mut self.shared, history, trader()?, place)?;
                if reply.state.is_none() {
                    let out = &mut self.shared.out;
                    out.promised.push((out.lines.len(), id.cloned()));
                }
                reply
            }
            Request::Amend(amend) => {
                let account = self.account(who, &amend.account)?;
                self.accounts[account].amend(&mut self.shared, history, trader()?, &amend)?
            }
            // A strategy can cancel what it owns, whatever rights it has lost since.
            Request::Cancel(cancel) => {
                let account = self.account(None, &cancel.account)?;
                self.accounts[account].cancel(
                    &mut self.shared,
                    history,
                    &owner(cancel.strategy)?,
                    &cancel.client_order_id,
                )?
            }
            Request::CancelAll(all) => {
                let account = self.account(None, &all.account)?;
                let market = all.market.map(|market| self.accounts[account].market(&market)).transpose()?;
                Reply {
                    count: Some(self.accounts[account].cancel_all(
                        &mut self.shared,
                        Some(&owner(all.strategy)?),
                        market,
                        "requested",
                    )),
                    ..Reply::ok()
                }
            }
            Request::Subscribe(to) => {
                if to.channel == "orders" {
                    admin()?;
                }
                let (account, market) = self.feed(who, &to)?;
                self.accounts[account].subscribe(&mut self.shared, client, market, &to.channel)?;
                self.shared.reply(client, id, Reply::ok());
                if let Some(line) = self.accounts[account].catch_up(market, &to.channel, false) {
                    self.shared.out.send(client, line);
                }
                return Ok(None);
            }
            Request::Unsubscribe(from) => {
                let (account, market) = self.feed(None, &from)?;
                self.accounts[account].unsubscribe(&mut self.shared, client, market, &from.channel);
                Reply::ok()
            }
            Request::Rest(call) => {
                let (strategy, account) = (trader()?, self.account(who, &call.account)?);
                // A call's parameters cannot be held to a list of markets.
                if call.method != "GET"
                    && self.shared.strategies.get(strategy).is_some_and(|known| known.policy.markets.is_some())
                {
                    return Err(Error::new(
                        ErrorCode::Forbidden,
                        format!("{strategy} is tied to markets, so `request` only reads for it"),
                    ));
                }
                return self.accounts[account].rest_call(&mut self.shared, strategy, caller(), call).map(|()| None);
            }
            Request::UpdateMargin(update) => {
                let (account, market) = self.market(who, &update.account, &update.market)?;
                return self.accounts[account]
                    .update_margin(&mut self.shared, trader()?, caller(), market, update.margin)
                    .map(|()| None);
            }
        }))
    }

    /// A channel of the whole account is filed under its first market.
    fn feed(&self, strategy: Option<&Name>, to: &Subscription) -> Result<(AccountId, MarketId), Error> {
        if Subscription::is_account_wide(&to.channel) {
            Ok((self.account(strategy, &to.account)?, 0))
        } else {
            self.market(strategy, &to.account, &to.market)
        }
    }

    pub(super) fn account(&self, strategy: Option<&Name>, name: &Name) -> Result<AccountId, Error> {
        let Some(account) = self.accounts.iter().position(|account| account.name() == name) else {
            return Err(Error::new(
                ErrorCode::UnknownAccount,
                format!("there is no account `{}`", printable(name, 64)),
            ));
        };
        match strategy.and_then(|strategy| self.shared.strategies.get_key_value(strategy)) {
            Some((strategy, known)) if !known.policy.allows_account(name) => {
                Err(Error::new(ErrorCode::Forbidden, format!("{strategy} may not use {name}")))
            }
            _ => Ok(account),
        }
    }

    pub(super) fn market(
        &self,
        strategy: Option<&Name>,
        account: &Name,
        name: &Name,
    ) -> Result<(AccountId, MarketId), Error> {
        let account = self.account(strategy, account)?;
        let market = self.accounts[account].market(name)?;
        match strategy.and_then(|strategy| self.shared.strategies.get_key_value(strategy)) {
            Some((strategy, known)) if !known.policy.allows_market(name) => {
                Err(Error::new(ErrorCode::Forbidden, format!("{strategy} may not use {name}")))
            }
            _ => Ok((account, market)),
        }
    }
}
