//! Whether a strategy may make a call that is passed on to the venue, and which channels it can follow.

use ordergate_base::text::{listed, printable};
use ordergate_protocol::{Error, ErrorCode, Name, RestCall};
use ordergate_venue::{Access, HoldKind, LinkId, MarketId, Query};

use super::feeds::{BBO, BUDGET, MARK, ORDERS};
use super::markets::ban_error;
use super::scheduler::{Call, CallContent, Vetted};
use super::view::View;

const MAX_PATH: usize = 256;
/// For an error's advice: the channels that some venue has, and those of every account.
const CHANNELS: [&str; 7] = ["book", "bbo", "trades", "mark", "ticker", "positions", "wallet"];
const ACCOUNT_CHANNELS: &str = "markets, positions, balances, budget, orders, traffic";

pub(super) fn check_form(call: &RestCall) -> Result<(), Error> {
    let is_plain = |segment: &str| {
        !segment.is_empty() && segment.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
    };
    if call.path.len() > MAX_PATH || !call.path.strip_prefix('/').is_some_and(|path| path.split('/').all(is_plain)) {
        let path = printable(&call.path, 64);
        let message = format!("`path` must be like /api/v1/positions, with parameters in `query`: got `{path}`");
        return Err(Error::new(ErrorCode::BadRequest, message));
    }
    if !matches!(&*call.method, "GET" | "POST" | "PUT" | "DELETE") || (call.method == "GET" && call.body.is_some()) {
        let message = "`method` must be GET, without a `body`, or POST, PUT or DELETE";
        return Err(Error::new(ErrorCode::BadRequest, message));
    }
    Ok(())
}

pub(super) fn check_access(view: &View<'_>, strategy: &Name, call: &RestCall, vetted: Vetted) -> Result<(), Error> {
    let forbidden = |why: &str| Err(Error::new(ErrorCode::Forbidden, format!("{} {} {why}", call.method, call.path)));
    // A call's parameters cannot be held to a list of markets.
    let is_tied = view.grants.get(strategy).is_some_and(|grant| grant.policy.markets.is_some());
    match view.venue.access(call) {
        Access::Never => forbidden("is order entry or a credential, which `request` never reaches"),
        Access::Public | Access::MarginMode { is_same: true, .. } => Ok(()),
        Access::MarginMode { fixed, .. } => {
            let account = view.name();
            let mode = fixed.word();
            let message = format!("{account} stays in {mode} margin, since the config's `margin_mode` says so");
            Err(Error::new(ErrorCode::Conflict, message))
        }
        _ if vetted == Vetted::Yes => Ok(()),
        _ if is_tied => forbidden(&format!("concerns the whole account, and {strategy} is tied to markets")),
        Access::Listed | Access::Margin { is_open: false, .. } if !view.settings.allow_writes.contains(&call.path) => {
            forbidden("is not in the account's `allow_writes`")
        }
        Access::Margin { reach, .. } => {
            for market in view.markets.ids().filter(|id| reach.covers(*id)) {
                view.authority.halts().check(view.name(), Some(strategy), Some(view.market_name(market)))?;
                check_alone(view, strategy, market)?;
            }
            Ok(())
        }
        Access::Read | Access::Listed => Ok(()),
    }
}

/// Leverage and margin are the account's, so a change reaches everybody in the market.
pub(super) fn check_alone(view: &View<'_>, strategy: &Name, market: MarketId) -> Result<(), Error> {
    let Some(other) = view.stakes.other_in(strategy, market) else { return Ok(()) };
    let name = view.market_name(market);
    let message = format!("{other} has a position or an order in {name}, whose leverage or margin this would change");
    Err(Error::new(ErrorCode::Conflict, message))
}

/// A call does not wait for the end of a ban.
pub(super) fn check_not_banned(view: &View<'_>, call: &Call) -> Result<(), Error> {
    match view.quota().hold_on(call.cost.iter().copied()) {
        Some((until, HoldKind::Ban)) => Err(ban_error(view.name(), view.now, until)),
        _ => Ok(()),
    }
}

/// The rights and the halts may have changed while the call waited.
pub(super) fn check_leaving(view: &View<'_>, call: &Call) -> Result<(), Error> {
    view.grants.check(&call.strategy, view.name(), None)?;
    match &call.content {
        CallContent::Rest(Query::Raw(raw), vetted) => check_access(view, &call.strategy, raw, *vetted),
        _ => Ok(()),
    }
}

/// The link that carries a channel. Some channels need none.
pub(super) fn link_of_channel(view: &View<'_>, market: MarketId, channel: &Name) -> Result<Option<LinkId>, Error> {
    let is_offered = |channel: &str| {
        let is_polled = channel == MARK && view.profile().polls_marks;
        let is_our_own = [BBO, BUDGET, ORDERS].iter().any(|own| own == channel);
        is_polled || is_our_own || view.venue.feed(market, channel).is_some()
    };
    if is_offered(channel) {
        return Ok(view.venue.feed(market, if *channel == BBO { "book" } else { channel }));
    }
    let known = listed(CHANNELS.into_iter().filter(|known| is_offered(known)));
    let venue = view.settings.venue.adapter.name;
    let channel = printable(channel, 64);
    let name = view.market_name(market);
    let message = format!(
        "{venue} has no channel `{channel}` for {name}; it has {known}, and without a market {ACCOUNT_CHANNELS}"
    );
    Err(Error::new(ErrorCode::Unsupported, message))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::account::testing::Desk;

    #[test]
    fn leverage_is_changed_only_by_a_strategy_that_is_alone_in_the_market() {
        let body = Some(r#"{"category":"linear","symbol":"ETHUSDT","buyLeverage":"2","sellLeverage":"2"}"#.to_owned());
        let call = RestCall { body, ..RestCall::new("main", "POST", "/v5/position/set-leverage") };
        let desk = Desk::holding(&[("a", 1)]);
        let refusal = |strategy: &str| check_access(&desk.view(), &strategy.into(), &call, Vetted::No).err();
        assert_eq!(refusal("a"), None);
        assert_eq!(refusal("b").map(|error| error.code), Some(ErrorCode::Conflict));
    }
}
