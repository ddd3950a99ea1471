//! `position/list`.

use ordergate_base::json::object::Object;
use ordergate_native::modes::MarketSet;
use ordergate_native::positions::{Leg, PositionRow, add_unlisted, await_shares};
use ordergate_native::{Account, Call, Query, Refusal, text};
use tokio::time::Instant;

use super::{as_listed, read_row, row_for, size_of};
use crate::Category;
use crate::native::Api;
use crate::native::answer::{Answer, Done};
use crate::native::market::Scope;
use crate::native::rest::{PageSize, limit_of};

pub const PATH: &str = "/v5/position/list";
const PAGE_SIZE: PageSize = PageSize { usual: 20, most: 200 };
const MAX_PAGES: usize = 10;

pub async fn list(api: &Api, call: &Call, mut query: Query) -> Answer {
    query.retain(|_, value| !value.is_empty());
    let scope = Scope::of_query(&query)?;
    let limit = limit_of(&query, PAGE_SIZE)?;
    let after = query.remove("cursor");
    let rows = match read_scope(api, call, &scope, query).await {
        Err(refusal) if refusal.will_pass() => last_rows(api, call, &scope).ok_or(refusal)?,
        rows => rows?,
    };
    await_shares(call, &rows).await;

    let mut shown: Vec<_> =
        rows.iter().map(|row| (cursor_at(&row.leg), row_for(&call.account, &call.bot, row))).collect();
    if scope.symbol.is_none() {
        shown.retain(|(_, row)| !size_of(&Object::parse(row)).is_zero());
    }
    if after.is_some() || shown.len() > limit {
        // Unlike Bybit's order, this one holds when a position closes between two pages.
        shown.sort();
        shown.retain(|(cursor, _)| Some(cursor) > after.as_ref());
    }
    let cursor = if shown.len() > limit { shown[limit - 1].0.clone() } else { String::new() };
    Ok(Done::page(scope.category, shown.into_iter().take(limit).map(|(_, row)| row), &cursor))
}

fn cursor_at(leg: &Leg) -> String {
    format!("{}-{}", hex::encode(&*leg.market), leg.index.unwrap_or(0))
}

async fn read_scope(api: &Api, call: &Call, scope: &Scope, query: Query) -> Result<Vec<PositionRow>, Refusal> {
    let mut rows = read_pages(api, call, scope.category, query).await?;
    if scope.symbol.is_none() {
        add_unlisted(call, &mut rows, |market| scope.covers(market)).await?;
    }
    Ok(rows)
}

/// For when Bybit cannot be asked. `None` unless the private stream is up, and the kept rows are the whole answer.
fn last_rows(api: &Api, call: &Call, scope: &Scope) -> Option<Vec<PositionRow>> {
    if call.account.stream.connection().is_none() || scope.check().is_err() {
        return None;
    }
    let rows = call.account.positions.borrow().last_rows(&call.bot, |market| scope.covers(market))?;
    let may_be_empty = scope.symbol.is_none() && api.read_categories.borrow().contains(&scope.category);
    (may_be_empty || !rows.is_empty()).then(|| rows.into_iter().map(as_listed).collect())
}

pub async fn read_market(api: &Api, call: &Call, market: &str) -> Result<Vec<PositionRow>, Refusal> {
    let (category, query) = Category::query_for(market)?;
    read_pages(api, call, category, query).await
}

async fn read_pages(api: &Api, call: &Call, category: Category, mut query: Query) -> Result<Vec<PositionRow>, Refusal> {
    let asked = Instant::now();
    let connection = call.account.stream.connection();
    let mut rows = Vec::new();
    query.insert("limit".into(), PAGE_SIZE.most.to_string());
    for _ in 0..MAX_PAGES {
        let body = call.read(PATH, query.clone()).await?;
        let result = Object::parse(text(&body)).object("result");
        let page = result.array("list").unwrap_or_default();
        let cursor = result.text("nextPageCursor");
        rows.extend(page.iter().map(|row| read_row(category, row)));
        if page.len() < PAGE_SIZE.most || cursor.is_empty() {
            api.read_categories.borrow_mut().insert(category);
            call.account.positions.borrow_mut().on_read(&rows, asked, connection);
            return Ok(rows);
        }
        query.insert("cursor".into(), cursor.into_owned());
    }
    Err(Refusal::invalid(format!("the account has over {} such positions; name a symbol", rows.len())))
}

pub async fn read_ahead(api: &Api, account: &Account, market: &str, connection: u64) -> Result<(), Refusal> {
    let (category, query) = Category::query_for(market)?;
    let asked = Instant::now();
    let body = account.get(PATH, query).await?;
    if let Some(page) = Object::parse(text(&body)).object("result").array("list") {
        let rows: Vec<_> = page.iter().map(|row| read_row(category, row)).collect();
        api.read_categories.borrow_mut().insert(category);
        account.positions.borrow_mut().on_read(&rows, asked, Some(connection));
    }
    Ok(())
}
