//! Answers `markets`, `positions` and `balances` from what the parts keep, and tells their channels of each change.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ordergate_base::time::{Time, millis, secs};
use ordergate_protocol::{Decimal, Error, ErrorCode, MarketInfo, MarketState, PositionInfo, Reply, to_line};
use ordergate_venue::{Leg, MarketId};

use super::Account;
use super::calls::check_unanswered;
use crate::holdings::Freshness;
use crate::output::Caller;
use crate::recovery::Demand;
use crate::shared::Shared;
use crate::viewers::{Request, Rows, Topic, View};

/// How long a request waits for a reading that is due, and for the first one.
const READING_WAIT: Duration = secs(2);
const FIRST_READING_WAIT: Duration = secs(10);

/// How far a topic can be relied on at present.
struct Standing {
    is_current: bool,
    /// Some of it has never been read.
    is_partial: bool,
    /// The oldest of what has been read.
    as_of: Option<Time>,
    stale_at: Time,
    is_behind: bool,
    failure: Option<(Time, String)>,
}

impl Standing {
    fn of(now: Time, parts: &[Freshness<'_>]) -> Standing {
        Standing {
            is_current: parts.iter().all(|part| now < part.due && !part.is_behind),
            is_partial: parts.iter().any(|part| part.as_of.is_none()),
            as_of: parts.iter().filter_map(|part| part.as_of).min(),
            stale_at: parts.iter().map(|part| part.stale_at).fold(Time::NEVER, Time::min),
            is_behind: parts.iter().any(|part| part.is_behind),
            failure: parts.iter().filter_map(|part| part.failure).max().cloned(),
        }
    }

    /// When the request is answered with whatever there is.
    fn answer_at(&self, request: &Request) -> Time {
        if self.is_current || self.failure.as_ref().is_some_and(|(at, _)| *at >= request.asked) {
            return request.asked;
        }
        request.asked + if self.as_of.is_none() { FIRST_READING_WAIT } else { READING_WAIT }
    }
}

impl Account {
    /// `None` if the reply comes later, when the one reading that all askers share is in.
    pub fn show(&mut self, shared: &mut Shared, caller: Caller, request: Request) -> Result<Option<Reply>, Error> {
        let standing = self.standing(shared.now, request.topic);
        if standing.is_current {
            return self.reply_to(shared, &request, &standing).map(Some);
        }
        check_unanswered(shared, caller.client)?;
        shared.out.owe(caller.client);
        self.viewers.wait(caller, request);
        self.wake();
        Ok(None)
    }

    pub(super) fn touch(&mut self, topic: Topic) {
        if self.viewers.touch(topic) {
            self.wake();
        }
    }

    /// What has to be read for those who wait or follow.
    pub(super) fn demand(&mut self, now: Time) -> Demand {
        self.holdings.set_streaming(now, self.venue.streams_holdings());
        let is_listed = |market: &MarketId| self.markets.status(*market).state != MarketState::Unlisted;
        let mut demand = Demand { marks: self.feeds.polled_marks().filter(is_listed).collect(), ..Demand::default() };
        if self.viewers.is_wanted(Topic::Positions) {
            for scope in self.position_scopes() {
                let due = self.positions_freshness(scope).due;
                demand.position_scopes.extend(self.alarm.has_come(now, due).then_some(scope));
            }
        }
        if self.viewers.is_wanted(Topic::Balances) {
            let due = self.balances_freshness(self.viewers.is_asked(Topic::Balances)).due;
            demand.balances = self.alarm.has_come(now, due);
        }
        demand
    }

    pub(super) fn tend_viewers(&mut self, shared: &mut Shared) {
        if self.viewers.is_empty() {
            return;
        }
        let now = shared.now;
        let mut viewers = std::mem::take(&mut self.viewers);
        let mut next = Time::NEVER;
        let standings = Topic::ALL.map(|topic| self.standing(now, topic));
        let mut has_come = |at: Time| {
            next = next.min(if now < at { at } else { Time::NEVER });
            now >= at
        };
        viewers.answer_each(|caller, request| {
            let standing = &standings[request.topic as usize];
            let is_due = has_come(standing.answer_at(request));
            if is_due {
                let reply = self.reply_to(shared, request, standing).unwrap_or_else(Reply::from);
                shared.out.answer(caller, reply);
            }
            is_due
        });
        for subscriber in viewers.subscribers() {
            let standing = &standings[subscriber.request.topic as usize];
            let stale = has_come(standing.stale_at);
            let is_due = subscriber.has_snapshot() || has_come(standing.answer_at(&subscriber.request));
            if is_due && subscriber.may_have_news(stale) && !shared.out.is_congested(subscriber.client) {
                let view = self.view(shared, &subscriber.request, standing, stale);
                if let Some(event) = view.ok().and_then(|view| subscriber.tell(self.name(), view)) {
                    shared.out.send(subscriber.client, to_line(&event));
                }
            }
        }
        self.viewers = viewers;
        self.alarm.set(next);
    }

    fn reply_to(&self, shared: &Shared, request: &Request, standing: &Standing) -> Result<Reply, Error> {
        let stale = shared.now >= standing.stale_at || standing.is_behind;
        self.view(shared, request, standing, stale).map(View::reply)
    }

    fn view(&self, shared: &Shared, request: &Request, standing: &Standing, stale: bool) -> Result<View, Error> {
        let cause = || {
            let why = match (&standing.failure, self.warnings.latest()) {
                (Some((_, why)), _) => why.clone(),
                (None, Some(warning)) => format!("the venue has not answered, and the last trouble was: {warning}"),
                (None, None) => "the venue has not answered yet".to_owned(),
            };
            format!("the {} of {} cannot be read: {why}", request.topic.name(), self.name())
        };
        if standing.is_partial && standing.as_of.is_none() && request.topic != Topic::Markets {
            return Err(Error::new(ErrorCode::VenueDown, cause()));
        }
        let is_shown = |market: &MarketId| {
            let may_see = |strategy| shared.grants.check_reach(strategy, self.name(), Some(self.market_name(*market)));
            request.market.is_none_or(|only| only == *market)
                && request.strategy.as_ref().is_none_or(|strategy| may_see(strategy).is_ok())
        };
        if let Some(market) = request.market {
            self.check_not_mistyped(market)?;
        }
        let rows = match request.topic {
            Topic::Markets => {
                let is_market = |market: &MarketId| !self.markets.is_removed(*market) && !self.is_wildcard(*market);
                let markets = self.shown_markets().filter(|market| is_market(market) && is_shown(market));
                Rows::Markets(markets.map(|market| self.market_info(market)).collect())
            }
            Topic::Positions => Rows::Positions(self.position_rows(request, is_shown)),
            Topic::Balances => {
                let held = self.holdings.balances.rows().filter(|row| !(row.total.is_zero() && row.borrowed.is_zero()));
                Rows::Balances(held.cloned().collect())
            }
        };
        let age_ms = standing.as_of.map(|as_of| millis(shared.now.since(as_of)));
        Ok(View { rows, age_ms, stale, warning: stale.then(cause).or(request.warning.clone()) })
    }

    fn market_info(&self, market: MarketId) -> MarketInfo {
        let spec = &self.venue.profile().markets[market];
        let status = self.markets.status(market);
        let (rules, [base, quote]) = (self.venue.rules(market).cloned().unwrap_or_default(), self.venue.assets(market));
        MarketInfo {
            market: spec.name.clone(),
            state: status.state,
            reason: status.reason.clone(),
            base,
            quote,
            spot: !spec.has_position,
            inverse: spec.inverse,
            tick: rules.tick,
            step: rules.lot,
            min_qty: rules.min_qty,
            max_qty: rules.max_qty,
            min_value: rules.min_value,
            max_value: rules.max_value,
            options: spec.options.iter().copied().map(Into::into).collect(),
        }
    }

    fn position_rows(&self, request: &Request, is_shown: impl Fn(&MarketId) -> bool) -> Vec<PositionInfo> {
        let markets = &self.venue.profile().markets;
        let flat = |leg: Leg| PositionInfo {
            market: markets[leg.market].name.clone(),
            position_index: leg.kind.index(),
            qty: Decimal::ZERO,
            own: Decimal::ZERO,
            entry_price: None,
            own_entry_price: None,
        };
        let mut legs = BTreeMap::new();
        for held in self.position_scopes().into_iter().flat_map(|scope| self.holdings.positions(scope).rows()) {
            legs.insert(held.leg, PositionInfo { qty: held.qty, entry_price: held.entry_price, ..flat(held.leg) });
        }
        for (owner, leg, holding) in self.positions.all() {
            let row = legs.entry(leg).or_insert_with(|| flat(leg));
            if !markets[leg.market].has_position {
                row.qty = row.qty.saturating_add(holding.qty).normalize();
            }
            if Some(owner) == request.owner.as_ref() {
                row.own = holding.qty;
                row.own_entry_price = holding.entry_price;
            }
        }
        legs.retain(|leg, row| is_shown(&leg.market) && !(row.qty.is_zero() && row.own.is_zero()));
        legs.into_values().collect()
    }

    fn standing(&self, now: Time, topic: Topic) -> Standing {
        match topic {
            Topic::Markets => self.markets_standing(),
            Topic::Balances => Standing::of(now, &[self.balances_freshness(true)]),
            Topic::Positions => {
                let parts: Vec<_> = self.position_scopes().into_iter().map(|id| self.positions_freshness(id)).collect();
                // What is held in spot markets is the gateway's own count.
                let standing = Standing::of(now, &parts);
                Standing { as_of: standing.as_of.or(parts.is_empty().then_some(now)), ..standing }
            }
        }
    }

    /// Rules are read on their own schedule, so only the first reading is waited for.
    fn markets_standing(&self) -> Standing {
        let rules = &self.recovery.rules;
        let is_awaited = |market| {
            !self.is_wildcard(market)
                && rules.availability(market).is_none()
                && self.markets.status(market).state == MarketState::Connecting
        };
        let is_partial = self.markets.ids().any(is_awaited);
        let as_of = self.shown_markets().filter_map(|market| rules.read_at(market)).min();
        Standing { is_current: !is_partial, is_partial, as_of, stale_at: Time::NEVER, is_behind: false, failure: None }
    }

    fn position_scopes(&self) -> BTreeSet<usize> {
        let markets = self.venue.profile().markets.iter().zip(self.markets.used());
        markets.filter(|(spec, used)| spec.has_position && **used).map(|(spec, _)| spec.scope).collect()
    }

    fn positions_freshness(&self, scope: usize) -> Freshness<'_> {
        let kept = self.holdings.positions(scope);
        let markets = &self.venue.profile().markets;
        let rows = kept.rows().copied().collect::<Vec<_>>();
        let read = kept.status().read().unwrap_or_default();
        let in_scope = self.markets.ids().filter(|id| markets[*id].scope == scope && markets[*id].has_position);
        let behind_since = in_scope.filter_map(|market| self.positions.moved_unseen(market, read, &rows)).min();
        self.holdings.freshness(kept.status(), behind_since, self.stream_heard())
    }

    /// A stream may tell of a fill's balances before the fill. Only for an asker is it worth a reading to make sure.
    fn balances_freshness(&self, for_asker: bool) -> Freshness<'_> {
        let status = self.holdings.balances.status();
        let changed = self.holdings.balances_changed;
        let is_behind = changed > status.heard() && (for_asker || !self.holdings.is_streaming());
        self.holdings.freshness(status, is_behind.then_some(changed), self.stream_heard())
    }

    fn stream_heard(&self) -> Option<Time> {
        self.links.last_heard(self.venue.profile().markets.first()?.reports)
    }
}
