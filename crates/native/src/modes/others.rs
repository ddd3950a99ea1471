//! Whom a change of a shared setting would hurt.

use std::collections::BTreeSet;

use ordergate_protocol::{Name, Request, UNOWNED};

use super::preferences::{Setting, Value};
use crate::call::Call;
use crate::refusal::Refusal;

/// Each of the others who has a position or an order in the account, with its market. Spot has no modes, and is left
/// out.
pub(super) async fn in_the_market(call: &Call) -> Result<BTreeSet<(Name, Name)>, Refusal> {
    let account = &call.account;
    let mut others = BTreeSet::new();
    for order in call.ask_as_admin(Request::Orders).await?.orders.into_iter().flatten() {
        if order.account == account.name {
            others.insert((order.strategy.unwrap_or_default(), order.market));
        }
    }
    others.extend(account.positions.borrow().books.held().map(|(leg, owner)| (owner.clone(), leg.market.clone())));
    others.retain(|(owner, market)| *owner != call.bot.name && !account.dialect.is_spot(market));
    Ok(others)
}

/// Leverage matters only to a position or an order. A margin mode matters also to a bot that is flat between two
/// trades. Nobody is hurt by what it has asked for too.
pub(super) async fn check_hurts_nobody(call: &Call, setting: &Setting, value: &Value) -> Result<(), Refusal> {
    let others = in_the_market(call).await?;
    let account = &call.account;
    let preferences = account.modes.preferences.borrow();
    // After an invalid request freqtrade goes on to place its stop. After any other refusal it would not.
    let refuse = |why: String| Err(Refusal::invalid(format!("the {setting} stays, since {why}")));
    for (owner, market) in &others {
        let is_concerned = match setting {
            Setting::MarginMode => true,
            Setting::Leverage(own) => market == own,
        };
        if !is_concerned || preferences.wants(owner, setting, value) {
            continue;
        }
        if *owner == UNOWNED {
            return refuse(format!("nobody owns the position in {market}; `ordergate adopt` gives it to a bot"));
        }
        return refuse(format!("{owner} has a position or an order in {market}"));
    }
    if *setting != Setting::MarginMode {
        return Ok(());
    }
    for bot in call.neighbours().filter(|bot| !preferences.wants(&bot.name, setting, value)) {
        let has_traded = bot.traded_in(&account.name).iter().any(|market| !account.dialect.is_spot(market));
        if has_traded || preferences.relies_on(&bot.name, setting) {
            return refuse(format!("{} relies on it; set `margin_mode` in the config", bot.name));
        }
    }
    Ok(())
}
