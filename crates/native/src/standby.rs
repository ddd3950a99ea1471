//! Reads ahead what a bot needs to get out in a ban: the wallet, and the row of each position that it holds. The
//! private stream keeps them current from then on.

use std::rc::Rc;

use ordergate_base::time::secs;
use ordergate_protocol::UNOWNED;
use tokio::time::{Instant, sleep};

use crate::account::Account;
use crate::call::ANSWER_WITHIN;
use crate::coins::learn_base_coins;
use crate::layer::Layer;
use crate::positions::Leg;

pub(crate) async fn keep_ready(layer: Rc<Layer>, account: Rc<Account>) {
    let mut pause = secs(1);
    loop {
        sleep(pause).await;
        learn_base_coins(&account, Instant::now() + ANSWER_WITHIN).await;
        let Some(connection) = account.stream.connection() else { continue };
        let is_ready = read_missing(&layer, &account, connection).await;
        pause = if is_ready { secs(1) } else { (pause * 2).min(secs(60)) };
    }
}

/// Returns whether nothing is missing any more.
async fn read_missing(layer: &Layer, account: &Account, connection: u64) -> bool {
    let held = held_by_bots(layer, account);
    if held.is_empty() {
        return true;
    }
    let dialect = &account.dialect;
    let has_wallet = dialect.read_wallet_ahead(account, connection).await;
    let lacks_row =
        |leg: &Leg| !dialect.is_spot(&leg.market) && !account.positions.borrow().is_followed(leg, connection);
    for leg in &held {
        if lacks_row(leg) && dialect.read_positions_ahead(account, &leg.market, connection).await.is_err() {
            return false;
        }
    }
    has_wallet && !held.iter().any(lacks_row)
}

fn held_by_bots(layer: &Layer, account: &Account) -> Vec<Leg> {
    let positions = account.positions.borrow();
    let bots = layer.bots.borrow();
    let held = positions.books.held().filter(|(_, owner)| **owner == UNOWNED || bots.find(owner).is_some());
    held.map(|(leg, _)| leg.clone()).collect()
}
