//! Whom a change of a shared setting would hurt.

use std::collections::BTreeSet;

use ordergate_protocol::{Name, Request, UNOWNED};

use super::wishes::{Setting, Value};
use crate::answer::Refusal;
use crate::call::Call;
use crate::engine::SHARED;
use crate::market::Category;

/// Each of the others who has a position or an order in the account, with its market.
pub(super) async fn of_others(call: &Call) -> Result<BTreeSet<(Name, Name)>, Refusal> {
    let orders = call.layer.engine.ask(SHARED, Request::Orders, call.answer_by).await?.orders.unwrap_or_default();
    let orders = orders.into_iter().filter(|order| order.account == call.account.name);
    let mut stakes: BTreeSet<_> = orders.map(|order| (order.strategy.unwrap_or_default(), order.market)).collect();
    stakes.extend(call.account.positions.borrow().books.held().map(|(leg, owner)| (owner.clone(), leg.market.clone())));
    stakes.retain(|(owner, market)| *owner != call.bot.name && Category::Spot.symbol_of(market).is_none());
    Ok(stakes)
}

/// Leverage matters only to a position or an order. A margin mode matters also to a bot that is flat between two trades.
/// Nobody is hurt by what it has asked for too.
pub(super) async fn check_alone(call: &Call, setting: &Setting, value: &Value) -> Result<(), Refusal> {
    let stakes = of_others(call).await?;
    let wishes = call.account.modes.wishes.borrow();
    let is_concerned = |market: &Name| match setting {
        Setting::MarginMode => true,
        Setting::Leverage(own) => market == own,
    };
    // After 10001 freqtrade goes on to place its stop. After any other code it would not.
    let refuse = |why: String| Err(Refusal::invalid(format!("the {setting} stays, since {why}")));
    match stakes.iter().find(|(owner, market)| is_concerned(market) && !wishes.wants(owner, setting, value)) {
        Some((owner, market)) if *owner == UNOWNED => {
            return refuse(format!("nobody owns the position in {market}; `ordergate adopt` gives it to a bot"));
        }
        Some((owner, market)) => return refuse(format!("{owner} has a position or an order in {market}")),
        None => {}
    }
    let has_traded = |markets: Vec<Name>| markets.iter().any(|market| Category::Spot.symbol_of(market).is_none());
    let mut others =
        call.neighbours().filter(|bot| *setting == Setting::MarginMode && !wishes.wants(&bot.name, setting, value));
    match others.find(|bot| wishes.relies_on(&bot.name, setting) || has_traded(bot.traded_in(&call.account.name))) {
        Some(other) => refuse(format!("{} relies on it; set `margin_mode` in the config", other.name)),
        None => Ok(()),
    }
}
