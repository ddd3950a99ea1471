//! Reads ahead what a bot needs to get out in a ban: the wallet, and the row of each position that it holds. The private
//! stream keeps them current from then on.

use std::rc::Rc;

use bytes::Bytes;
use ordergate_base::json::object::Object;
use ordergate_base::time::secs;
use ordergate_engine::Vetted;
use ordergate_protocol::{RestCall, UNOWNED};
use tokio::time::{Instant, sleep};

use super::answer::Refusal;
use super::call::{ANSWER_WITHIN, Query, text};
use super::engine::SHARED;
use super::layer::{Account, Layer};
use super::market::Category;
use super::positions::{self, Leg};
use super::wallet;

pub(super) async fn keep_ready(layer: Rc<Layer>, account: Rc<Account>) {
    let mut pause = secs(1);
    loop {
        sleep(pause).await;
        wallet::learn_base_coins(&layer.engine, &account, Instant::now() + ANSWER_WITHIN).await;
        let Some(connection) = account.stream.connection() else { continue };
        let is_ready = read_missing(&layer, &account, connection).await;
        pause = if is_ready { secs(1) } else { (pause * 2).min(secs(60)) };
    }
}

/// Returns whether nothing is missing any more.
async fn read_missing(layer: &Layer, account: &Account, connection: u64) -> bool {
    let held = held_by_bots(layer, account);
    let has_wallet = || held.is_empty() || account.wallet.borrow().is_followed(connection);
    let asked = Instant::now();
    if !has_wallet()
        && let Ok(body) = get(layer, account, wallet::PATH, wallet::whole_query()).await
    {
        account.wallet.borrow_mut().on_read(text(&body), asked, Some(connection));
    }
    let lacks_row = |leg: &&Leg| {
        Category::Spot.symbol_of(&leg.market).is_none() && !account.positions.borrow().is_followed(leg, connection)
    };
    for (category, query) in held.iter().filter(lacks_row).filter_map(|leg| Category::query_for(&leg.market).ok()) {
        let asked = Instant::now();
        let Ok(body) = get(layer, account, positions::PATH, query).await else { return false };
        if let Some(rows) = Object::parse(text(&body)).object("result").array("list") {
            let rows: Vec<_> = rows.into_iter().map(str::to_owned).collect();
            account.positions.borrow_mut().on_read(category, &rows, asked, Some(connection));
        }
    }
    has_wallet() && !held.iter().any(|leg| lacks_row(&leg))
}

fn held_by_bots(layer: &Layer, account: &Account) -> Vec<Leg> {
    let positions = account.positions.borrow();
    let bots = layer.bots.borrow();
    let held = positions.books.held().filter(|(_, owner)| **owner == UNOWNED || bots.find(owner).is_some());
    held.map(|(leg, _)| leg.clone()).collect()
}

async fn get(layer: &Layer, account: &Account, path: &str, query: Query) -> Result<Bytes, Refusal> {
    let call = RestCall { query, ..RestCall::new(&account.name, "GET", path) };
    layer.engine.call(SHARED, call, Vetted::No, Instant::now() + ANSWER_WITHIN).await
}
