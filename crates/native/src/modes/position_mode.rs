//! One-way or hedge mode. Bybit itself refuses an order that is written for the other mode, so no entry has to be held back.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::try_join_all;
use ordergate_base::json::object::Object;
use ordergate_engine::Vetted;
use ordergate_protocol::Name;
use ordergate_venue::wildcard::is_wildcard;

use super::{named_market, stakes};
use crate::answer::{Answer, Done, Refusal};
use crate::call::Call;
use crate::fields::{Fields, missing};
use crate::market::{Category, Scope};
use crate::positions::read_market;

const UNCHANGED: i64 = 110025;
/// Markets whose mode is read to see whether a request changes it.
const MAX_READS: usize = 20;

/// What each bot has been given in this run, for a market or for all of a settle coin: whether that is hedge mode.
#[derive(Default)]
pub(super) struct PositionModes(BTreeMap<(Name, Scope), bool>);

fn stays(call: &Call, why: &str) -> Refusal {
    Refusal::invalid(format!("the position mode stays, since {why}; give {} a sub-account of its own", call.bot.name))
}

pub(super) async fn switch(call: &Call, path: &str, body: &str) -> Answer {
    let mut fields = Fields::parse(body)?;
    let category = Category::required(fields.text("category")?.as_deref())?;
    let symbol = fields.text("symbol")?;
    let scope = Scope::new(category, symbol, None, fields.text("coin")?);
    let is_hedged = fields.word("mode", &[("0", false), ("3", true)])?.ok_or_else(|| missing("mode"))?;
    // The body goes as it came, so no second spelling of a field may hide in it.
    fields.into_unknown()?;
    if scope.symbol.is_some() || scope.settle_coin.is_none() {
        named_market(call, category, scope.symbol.as_deref().unwrap_or_default())?;
    }
    check_wishes(call, &scope, is_hedged)?;
    let shared = shared_markets(call, &scope).await?;
    let modes = try_join_all(shared.iter().take(MAX_READS).map(|market| read_is_hedged(call, market))).await?;
    if let Some((market, _)) = shared.iter().zip(modes).find(|(_, mode)| *mode == Some(!is_hedged)) {
        return Err(stays(call, &format!("{market} is shared")));
    }
    let answer = match scope.symbol {
        Some(_) if !shared.is_empty() => Err(Refusal::of_bybit(UNCHANGED, "Position mode is not modified")),
        // The markets that have not been read may be in the other mode.
        None if shared.len() > MAX_READS => Ok(Done::of("{}")),
        _ => {
            let body = call.forward(call.post(path, body), Vetted::Yes).await?;
            if Refusal::in_body(&body).is_some_and(|refusal| refusal.code != UNCHANGED) {
                return Ok(Done::Verbatim(body));
            }
            Ok(Done::Verbatim(body))
        }
    };
    call.account.modes.position_modes.borrow_mut().0.insert((call.bot.name.clone(), scope), is_hedged);
    answer
}

fn check_wishes(call: &Call, scope: &Scope, is_hedged: bool) -> Result<(), Refusal> {
    let modes = call.account.modes.position_modes.borrow();
    let is_neighbour = |name: &Name| call.neighbours().any(|bot| bot.name == *name);
    let mut contrary = modes.0.iter().filter(|((bot, _), wish)| **wish != is_hedged && is_neighbour(bot));
    match contrary.find(|((_, theirs), _)| scope.overlaps(theirs)) {
        Some(((bot, _), _)) => Err(stays(call, &format!("{bot} has asked for the other"))),
        None => Ok(()),
    }
}

/// The markets in the scope that somebody else holds, has traded in, or that the bot may not use.
async fn shared_markets(call: &Call, scope: &Scope) -> Result<BTreeSet<Name>, Refusal> {
    let mut markets: BTreeSet<_> = stakes::of_others(call).await?.into_iter().map(|(_, market)| market).collect();
    markets.extend(call.neighbours().flat_map(|bot| bot.traded_in(&call.account.name)));
    let listed = call.account.config.borrow().markets.clone();
    markets.extend(listed.into_iter().filter(|market| !is_wildcard(market) && !call.bot.may_use(market)));
    markets.retain(|market| scope.covers(market));
    Ok(markets)
}

/// `None` if Bybit has no such market.
async fn read_is_hedged(call: &Call, market: &Name) -> Result<Option<bool>, Refusal> {
    match read_market(call, market).await {
        Ok(rows) => {
            Ok(rows.first().map(|row| Object::parse(row).whole::<u8>("positionIdx").is_some_and(|index| index > 0)))
        }
        Err(refusal) if refusal.is_ours() => Err(refusal),
        Err(_) => Ok(None),
    }
}
