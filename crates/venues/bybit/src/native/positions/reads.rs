//! `position/list`.

use std::collections::BTreeSet;

use futures::future::try_join_all;
use ordergate_base::json::object::Object;
use tokio::time::{Instant, timeout_at};

use super::share::size_of;
use super::{FILL_WAIT, Holding, Leg};
use crate::answer::{Answer, Done, Refusal};
use crate::call::{Call, Query, limit_of, text};
use crate::market::{Category, Scope};

pub const PATH: &str = "/v5/position/list";
const LIMITS: (usize, usize) = (20, 200);
const MAX_PAGES: usize = 10;

pub async fn list(call: &Call, mut query: Query) -> Answer {
    query.retain(|_, value| !value.is_empty());
    let scope = Scope::of_query(&query)?;
    let limit = limit_of(&query, LIMITS)?;
    let after = query.remove("cursor");
    let Call { account, bot, .. } = call;
    let rows = match read_rows(call, &scope, query).await {
        Err(refusal) if refusal.will_pass() && account.stream.connection().is_some() && scope.check().is_ok() => {
            account.positions.borrow().recall(bot, &scope).ok_or(refusal)?
        }
        rows => rows?,
    };
    let rows: Vec<_> = rows.into_iter().map(|row| (Leg::of_row(scope.category, &Object::parse(&row)), row)).collect();
    let is_shared = |(leg, _): &&(Leg, String)| !account.positions.borrow().books.is_alone(bot, leg);
    await_fills(call, &rows.iter().filter(is_shared).cloned().collect::<Vec<_>>()).await;

    let positions = account.positions.borrow();
    let ledger = account.ledger.borrow();
    let cursor_at = |leg: &Leg| format!("{}-{}", hex::encode(&*leg.market), leg.index.unwrap_or(0));
    let shown = rows.iter().map(|(leg, row)| (cursor_at(leg), positions.row_for(bot, &ledger, leg, row)));
    let mut shown: Vec<_> =
        shown.filter(|(_, row)| scope.symbol.is_some() || !size_of(&Object::parse(row)).is_zero()).collect();
    if after.is_some() || shown.len() > limit {
        // Unlike Bybit's order, this one holds when a position closes between two pages.
        shown.sort();
        shown.retain(|(cursor, _)| Some(cursor) > after.as_ref());
    }
    let cursor = if shown.len() > limit { shown[limit - 1].0.clone() } else { String::new() };
    Ok(Done::page(scope.category, shown.into_iter().take(limit).map(|(_, row)| row), &cursor))
}

/// Bybit lists no position where the strategies' offset each other, so those are asked for by name.
async fn read_rows(call: &Call, scope: &Scope, query: Query) -> Result<Vec<String>, Refusal> {
    let mut rows = read_pages(call, scope.category, query).await?;
    let leg_of = |row: &String| Leg::of_row(scope.category, &Object::parse(row));
    let listed: BTreeSet<_> = rows.iter().map(|row| leg_of(row).market).collect();
    let shares: BTreeSet<_> =
        call.account.positions.borrow().books.legs_of(&call.bot).map(|leg| leg.market.clone()).collect();
    let unlisted = shares.difference(&listed).filter(|market| scope.symbol.is_none() && scope.covers(market));
    for more in try_join_all(unlisted.map(|market| read_market(call, market))).await? {
        rows.extend(more);
    }
    Ok(rows)
}

/// Bybit's rows of one market.
pub async fn read_market(call: &Call, market: &str) -> Result<Vec<String>, Refusal> {
    let (category, query) = Category::query_for(market)?;
    read_pages(call, category, query).await
}

async fn read_pages(call: &Call, category: Category, mut query: Query) -> Result<Vec<String>, Refusal> {
    let asked = Instant::now();
    let connection = call.account.stream.connection();
    let mut rows = Vec::new();
    query.insert("limit".into(), LIMITS.1.to_string());
    for _ in 0..MAX_PAGES {
        let body = call.read(PATH, query.clone()).await?;
        let result = Object::parse(text(&body)).object("result");
        let page = result.array("list").unwrap_or_default();
        let cursor = result.text("nextPageCursor");
        rows.extend(page.iter().map(|row| (*row).to_owned()));
        if page.len() < LIMITS.1 || cursor.is_empty() {
            call.account.positions.borrow_mut().on_read(category, &rows, asked, connection);
            return Ok(rows);
        }
        query.insert("cursor".into(), cursor.into_owned());
    }
    Err(Refusal::invalid(format!("the account has over {} such positions; name a symbol", rows.len())))
}

/// REST may show a fill before the stream does. Returns whether the books have come to agree with each row.
async fn await_fills(call: &Call, rows: &[(Leg, String)]) -> bool {
    let mut waiting = Vec::from_iter(rows);
    let deadline = call.answer_by.min(Instant::now() + FILL_WAIT);
    loop {
        let booked = call.account.booked.notified();
        waiting.retain(|(leg, row)| !call.account.positions.borrow().agrees(leg, row));
        if waiting.is_empty() || timeout_at(deadline, booked).await.is_err() {
            return waiting.is_empty();
        }
    }
}

/// The bot's share with every fill that it may have heard of, and Bybit's row. Where Bybit cannot be asked, the books answer.
pub async fn read_share(call: &Call, leg: &Leg) -> Result<(Holding, Option<String>), Refusal> {
    let (category, _) = Category::query_for(&leg.market)?;
    let row = match read_market(call, &leg.market).await {
        Ok(rows) => {
            let row = rows.into_iter().find(|row| Leg::of_row(category, &Object::parse(row)) == *leg);
            row.map(Some).ok_or_else(|| Refusal::invalid("position idx not match position mode"))?
        }
        Err(refusal) if refusal.is_ours() => None,
        Err(refusal) => return Err(refusal),
    };
    let agrees = await_fills(call, &Vec::from_iter(row.clone().map(|row| (leg.clone(), row)))).await;
    let share = call.account.positions.borrow().books.share(&call.bot, leg);
    if share.qty.is_zero() && !agrees {
        return Err(Refusal::later(format!("the gateway has yet to hear whose the position in {} is", leg.market)));
    }
    Ok((share, row))
}
