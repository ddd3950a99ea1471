//! The coins that a neighbour has bought on spot are left out of a bot's wallet. freqtrade would count on them for its fee,
//! and its exit would then be refused.

use std::collections::BTreeMap;

use ordergate_protocol::{Decimal, Name, Request, Side, StateQuery, UNOWNED};
use serde_json::Value;
use tokio::time::Instant;

use crate::bots::Bot;
use crate::engine::{Engine, SHARED};
use crate::layer::Account;
use crate::market::Category;
use crate::row::Row;

/// By spot market: the coin that it trades.
#[derive(Default)]
pub struct BaseCoins(BTreeMap<Name, Name>);

/// Asks the engine, if a strategy holds a spot position whose coin is not known yet.
pub async fn learn_base_coins(engine: &Engine, account: &Account, deadline: Instant) {
    let is_unknown =
        |market| Category::Spot.symbol_of(market).is_some() && !account.base_coins.borrow().0.contains_key(market);
    if !account.positions.borrow().books.held().any(|(leg, _)| is_unknown(&leg.market)) {
        return;
    }
    let reply = engine.ask(SHARED, Request::Markets(StateQuery::new(&account.name)), deadline).await;
    let markets = reply.ok().and_then(|reply| reply.markets).unwrap_or_default().into_iter().filter(|info| info.spot);
    account.base_coins.borrow_mut().0.extend(markets.filter_map(|info| Some((info.market, info.base?))));
}

#[derive(Default)]
struct Claims {
    own: Decimal,
    neighbours: Decimal,
    /// What the bot's resting sells lock.
    offered: Decimal,
}

/// By coin, of those that a neighbour holds.
fn claims(account: &Account, bot: &Bot) -> BTreeMap<Name, Claims> {
    let base_coins = &account.base_coins.borrow().0;
    let books = &account.positions.borrow().books;
    let mut claims = BTreeMap::<Name, Claims>::new();
    for (leg, owner) in books.held().filter(|(_, owner)| **owner != UNOWNED) {
        let Some(coin) = base_coins.get(&leg.market) else { continue };
        let claim = claims.entry(coin.clone()).or_default();
        let qty = books.holding(owner, leg).qty.max(Decimal::ZERO);
        *(if *owner == bot.name { &mut claim.own } else { &mut claim.neighbours }) += qty;
    }
    claims.retain(|_, claim| !claim.neighbours.is_zero());
    let live = if claims.is_empty() { Vec::new() } else { account.ledger.borrow().live(&bot.name) };
    for order in live {
        let event = &order.state().event;
        let rests = event.side == Side::Sell
            && event.venue_order_id.is_some()
            && (event.trigger_price.is_none() || event.triggered);
        if let Some(claim) = base_coins.get(&event.market).and_then(|coin| claims.get_mut(coin)).filter(|_| rests) {
            claim.offered += event.qty - event.filled;
        }
    }
    claims
}

/// A row of the wallet as the bot is to see it. `None` if that is as it is.
pub fn row_for(account: &Account, bot: &Bot, text: &str) -> Option<String> {
    let claims = Some(claims(account, bot)).filter(|claims| !claims.is_empty())?;
    let mut wallet = Row::parse(text)?;
    let coins: Vec<Row> = serde_json::from_value(wallet.remove("coin")?).ok()?;
    let cut = |mut coin: Row| {
        claims.get(coin.text("coin")).into_iter().for_each(|claim| cut_to_own(&mut coin, claim));
        coin.into_value()
    };
    wallet.insert("coin", coins.into_iter().map(cut).collect::<Value>());
    Some(wallet.into_text())
}

/// The balance may show a neighbour's sale before the books do, which must not come off the bot's own coins.
fn cut_to_own(coin: &mut Row, claim: &Claims) {
    let Some(whole) = coin.decimal("walletBalance").filter(|whole| *whole > Decimal::ZERO) else { return };
    let balance = (whole - claim.neighbours).max(claim.own).min(whole);
    let locked = coin.decimal("locked").unwrap_or_default().min(claim.offered).min(balance);
    coin.scale(&["usdValue"], balance / whole);
    let equity = coin.decimal("equity").map(|equity| equity - (whole - balance));
    let withdrawable = coin.decimal("availableToWithdraw").map(|most| most.min(balance - locked));
    let amounts = [
        ("walletBalance", Some(balance)),
        ("locked", Some(locked)),
        ("equity", equity),
        ("availableToWithdraw", withdrawable),
    ];
    for (field, amount) in amounts {
        amount.into_iter().for_each(|amount| coin.set(field, &amount.normalize().to_string()));
    }
}
