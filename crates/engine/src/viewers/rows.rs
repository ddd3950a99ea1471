//! The rows of `markets`, `positions` and `balances` that one client is shown.

use std::collections::BTreeMap;

use ordergate_base::time::millis;
use ordergate_protocol::{
    Balance, BalancesEvent, Decimal, Error, ErrorCode, Event, MarketInfo, MarketsEvent, Name, PositionInfo,
    PositionsEvent, Reply,
};
use ordergate_venue::{Leg, MarketId};

use super::freshness::{TopicFreshness, position_scopes};
use super::{Request, Topic};
use crate::view::View;
use crate::warnings::Warnings;

#[derive(Clone, PartialEq)]
pub(super) enum Rows {
    Markets(Vec<MarketInfo>),
    Positions(Vec<PositionInfo>),
    Balances(Vec<Balance>),
}

pub(super) struct Snapshot {
    pub rows: Rows,
    age_ms: Option<u64>,
    pub stale: bool,
    /// Why it is stale, or incomplete.
    warning: Option<String>,
}

impl Snapshot {
    pub fn take(
        view: &View<'_>,
        warnings: &Warnings,
        request: &Request,
        freshness: &TopicFreshness,
        stale: bool,
    ) -> Result<Snapshot, Error> {
        let cause = || {
            let why = match (&freshness.failure, warnings.latest()) {
                (Some((_, why)), _) => why.clone(),
                (None, Some(warning)) => format!("the venue has not answered, and the last trouble was: {warning}"),
                (None, None) => "the venue has not answered yet".to_owned(),
            };
            format!("the {} of {} cannot be read: {why}", request.topic.name(), view.name())
        };
        if freshness.is_partial && freshness.as_of.is_none() && request.topic != Topic::Markets {
            return Err(Error::new(ErrorCode::VenueDown, cause()));
        }
        if let Some(market) = request.market {
            view.markets.check_not_mistyped(market)?;
        }
        let rows = match request.topic {
            Topic::Markets => Rows::Markets(market_rows(view, request)),
            Topic::Positions => Rows::Positions(position_rows(view, request)),
            Topic::Balances => {
                let held = view.holdings.balances.rows().filter(|row| !(row.total.is_zero() && row.borrowed.is_zero()));
                Rows::Balances(held.cloned().collect())
            }
        };
        let age_ms = freshness.as_of.map(|as_of| millis(view.now.since(as_of)));
        let warning = if stale { Some(cause()) } else { request.warning.clone() };
        Ok(Snapshot { rows, age_ms, stale, warning })
    }

    pub fn into_reply(self) -> Reply {
        let reply = Reply { age_ms: self.age_ms, stale: self.stale, warning: self.warning, ..Reply::ok() };
        match self.rows {
            Rows::Markets(rows) => Reply { markets: Some(rows), ..reply },
            Rows::Positions(rows) => Reply { positions: Some(rows), ..reply },
            Rows::Balances(rows) => Reply { balances: Some(rows), ..reply },
        }
    }

    pub fn into_event(self, account: Name) -> Event {
        let Snapshot { rows, age_ms, stale, .. } = self;
        match rows {
            Rows::Markets(markets) => Event::Markets(MarketsEvent { account, markets, age_ms, stale }),
            Rows::Positions(positions) => Event::Positions(PositionsEvent { account, positions, age_ms, stale }),
            Rows::Balances(balances) => Event::Balances(BalancesEvent { account, balances, age_ms, stale }),
        }
    }
}

fn is_shown(view: &View<'_>, request: &Request, market: MarketId) -> bool {
    let may_see = |strategy| view.grants.check_reach(strategy, view.name(), Some(view.market_name(market))).is_ok();
    request.market.is_none_or(|only| only == market) && request.strategy.as_ref().is_none_or(may_see)
}

fn market_rows(view: &View<'_>, request: &Request) -> Vec<MarketInfo> {
    let is_market = |market| !view.markets.is_removed(market) && !view.spec(market).is_wildcard();
    let markets = view.markets.shown().filter(|market| is_market(*market) && is_shown(view, request, *market));
    markets.map(|market| market_row(view, market)).collect()
}

fn market_row(view: &View<'_>, market: MarketId) -> MarketInfo {
    let spec = view.spec(market);
    let status = view.markets.status(market);
    let rules = view.venue.rules(market).cloned().unwrap_or_default();
    let [base, quote] = view.venue.assets(market);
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

fn position_rows(view: &View<'_>, request: &Request) -> Vec<PositionInfo> {
    let flat = |leg: Leg| PositionInfo {
        market: view.market_name(leg.market).clone(),
        position_index: leg.kind.index(),
        qty: Decimal::ZERO,
        own: Decimal::ZERO,
        entry_price: None,
        own_entry_price: None,
    };
    let mut legs = BTreeMap::new();
    for held in position_scopes(view).into_iter().flat_map(|scope| view.holdings.positions(scope).rows()) {
        legs.insert(held.leg, PositionInfo { qty: held.qty, entry_price: held.entry_price, ..flat(held.leg) });
    }
    for (owner, leg, holding) in view.positions.all() {
        let row = legs.entry(leg).or_insert_with(|| flat(leg));
        if !view.spec(leg.market).has_position {
            row.qty = row.qty.saturating_add(holding.qty).normalize();
        }
        if Some(owner) == request.owner.as_ref() {
            row.own = holding.qty;
            row.own_entry_price = holding.entry_price;
        }
    }
    legs.retain(|leg, row| is_shown(view, request, leg.market) && !(row.qty.is_zero() && row.own.is_zero()));
    legs.into_values().collect()
}
