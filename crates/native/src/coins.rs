//! The coins that a neighbour has bought on spot are left out of a bot's wallet. freqtrade would count on them for its
//! fee, and its exit would then be refused.

use std::collections::BTreeMap;

use ordergate_protocol::{Decimal, Name, Request, Side, StateQuery, UNOWNED};
use tokio::time::Instant;

use crate::account::Account;
use crate::bots::Caller;
use crate::engine::SHARED;

/// Who has bought how much of one coin.
#[derive(Default)]
pub struct CoinHoldings {
    own: Decimal,
    neighbours: Decimal,
    /// What the bot's resting sells lock.
    offered: Decimal,
}

pub struct Balance {
    pub total: Decimal,
    pub locked: Decimal,
}

impl CoinHoldings {
    /// The bot's part of the account's balance.
    pub fn own_part(&self, account: &Balance) -> Balance {
        // The balance may show a neighbour's sale before the books do, which must not come off the bot's own coins.
        let total = (account.total - self.neighbours).max(self.own).min(account.total);
        Balance { total, locked: account.locked.min(self.offered).min(total) }
    }
}

/// Asks the engine, if a strategy holds a spot position whose coin is not known yet.
pub async fn learn_base_coins(account: &Account, deadline: Instant) {
    let is_unknown =
        |market: &Name| account.dialect.is_spot(market) && !account.base_coins.borrow().contains_key(market);
    if !account.positions.borrow().books.held().any(|(leg, _)| is_unknown(&leg.market)) {
        return;
    }
    let request = Request::Markets(StateQuery::new(&account.name));
    let Ok(reply) = account.engine.ask(SHARED, request, deadline).await else { return };
    let spot_markets = reply.markets.into_iter().flatten().filter(|info| info.spot);
    account.base_coins.borrow_mut().extend(spot_markets.filter_map(|info| Some((info.market, info.base?))));
}

/// By coin, of those that a neighbour of the bot's holds. The bot sees any other coin as the account has it.
pub fn shared_coins(account: &Account, bot: &Caller) -> BTreeMap<Name, CoinHoldings> {
    let base_coins = account.base_coins.borrow();
    let books = &account.positions.borrow().books;
    let mut coins = BTreeMap::<Name, CoinHoldings>::new();
    for (leg, owner) in books.held().filter(|(_, owner)| **owner != UNOWNED) {
        let Some(coin) = base_coins.get(&leg.market) else { continue };
        let holdings = coins.entry(coin.clone()).or_default();
        let qty = books.holding(owner, leg).qty.max(Decimal::ZERO);
        if *owner == bot.name {
            holdings.own += qty;
        } else {
            holdings.neighbours += qty;
        }
    }
    coins.retain(|_, holdings| !holdings.neighbours.is_zero());
    if coins.is_empty() {
        return coins;
    }
    for order in account.ledger.borrow().live(&bot.name) {
        let event = &order.state().event;
        let is_on_the_book = event.venue_order_id.is_some() && (event.trigger_price.is_none() || event.triggered);
        if event.side == Side::Sell
            && is_on_the_book
            && let Some(holdings) = base_coins.get(&event.market).and_then(|coin| coins.get_mut(coin))
        {
            holdings.offered += event.qty - event.filled;
        }
    }
    coins
}
