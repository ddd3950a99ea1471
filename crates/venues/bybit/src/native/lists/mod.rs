//! Lists of orders and executions. They hold Bybit's own rows, and only the caller's.

mod cursor;
mod kept;
mod open;
mod walk;

use std::rc::Rc;

use futures::future::try_join_all;
use ordergate_base::json::object::Object;
use ordergate_native::ledger::Order;
use ordergate_native::ownership::view_of_listed;
use ordergate_native::record::Record;
use ordergate_native::{Call, Cause, Query, Refusal, text};
use ordergate_protocol::Name;

use self::cursor::Cursor;
use super::answer::{Answer, Done};
use super::market::Scope;
use super::records::{self, of_own_order};
use super::rest::{PageSize, limit_of};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum List {
    Realtime,
    History,
    Executions,
}

impl List {
    pub fn of(path: &str) -> Option<List> {
        [List::Realtime, List::History, List::Executions].into_iter().find(|list| list.path() == path)
    }

    fn path(self) -> &'static str {
        match self {
            List::Realtime => "/v5/order/realtime",
            List::History => "/v5/order/history",
            List::Executions => "/v5/execution/list",
        }
    }

    fn page_size(self) -> PageSize {
        match self {
            List::Realtime | List::History => PageSize { usual: 20, most: 50 },
            List::Executions => PageSize { usual: 50, most: 100 },
        }
    }
}

/// A row as the caller is to see it.
struct Listed {
    id: String,
    /// Lists run from the latest to the earliest.
    time_ms: u64,
    text: String,
}

impl Listed {
    fn of(text: String) -> Listed {
        let row = Object::parse(&text);
        let (id, time) = if row.has("execId") { ("execId", "execTime") } else { ("orderId", "createdTime") };
        Listed { id: row.text(id).into_owned(), time_ms: row.whole(time).unwrap_or(0), text }
    }
}

/// One of Bybit's pages.
struct Page {
    own: Vec<Listed>,
    /// How many of its rows are not the caller's.
    hidden: usize,
    next: Option<String>,
}

/// One request for a list.
struct Listing<'a> {
    call: &'a Call,
    list: List,
    /// Without its `cursor`.
    query: Query,
    scope: Scope,
    limit: usize,
}

pub(super) async fn read(call: &Call, list: List, mut query: Query) -> Answer {
    query.retain(|_, value| !value.is_empty());
    let mut scope = Scope::of_query(&query)?;
    let limit = limit_of(&query, list.page_size())?;
    let cursor = Cursor::read(&query.remove("cursor").unwrap_or_default())?;
    call.bot.session(call.answer_by).await?;
    scope.read_spot_markets(call).await?;
    let listing = Listing { call, list, query, scope, limit };
    if listing.lists_open_orders() {
        return open::list(&listing, cursor).await;
    }
    match walk::list(&listing, cursor).await {
        Err(refusal) if refusal.is_ours() => listing.recall_named().ok_or(refusal),
        answer => answer,
    }
}

impl Listing<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        self.query.get(name).map(String::as_str)
    }

    fn names_an_order(&self) -> bool {
        self.get("orderId").or(self.get("orderLinkId")).is_some()
    }

    fn lists_open_orders(&self) -> bool {
        self.list == List::Realtime && !self.names_an_order() && self.get("openOnly").is_none_or(|only| only == "0")
    }

    fn answer(&self, rows: Vec<Listed>, next: Option<Cursor>) -> Done {
        let cursor = next.map(|cursor| cursor.after(&rows).write()).unwrap_or_default();
        Done::page(self.scope.category, rows.into_iter().map(|row| row.text), &cursor)
    }

    /// `page` is Bybit's cursor.
    async fn read_page(&self, list: List, mut query: Query, page: &str) -> Result<Page, Refusal> {
        query.insert("limit".into(), list.page_size().most.to_string());
        if !page.is_empty() {
            query.insert("cursor".into(), page.into());
        }
        let connection = self.call.account.stream.connection();
        let body = self.call.read(list.path(), query).await?;
        let result = Object::parse(text(&body)).object("result");
        let rows = result.array("list").ok_or_else(|| Refusal::new(Cause::VenueFault, "Bybit's reply has no list"))?;
        let rows: Vec<_> =
            rows.iter().map(|row| records::read(self.scope.category, &Object::parse(row), row)).collect();
        let shown = try_join_all(rows.iter().map(|row| self.shown(row))).await?;
        for row in &rows {
            self.call.account.on_listed(row, connection, self.list != List::Realtime);
        }
        let own: Vec<_> = shown.into_iter().flatten().map(Listed::of).collect();
        let next = Some(result.text("nextPageCursor").into_owned()).filter(|next| !next.is_empty() && !rows.is_empty());
        Ok(Page { hidden: rows.len() - own.len(), own, next })
    }

    /// The row as the caller is to see it, if at all.
    async fn shown(&self, row: &Record<'_>) -> Result<Option<String>, Refusal> {
        let view = view_of_listed(self.call, row, self.names_an_order()).await?;
        Ok(view.and_then(|view| records::shown(row.text, view)))
    }

    /// The order's row, if it cannot have changed unseen.
    fn current_row(&self, order: &Order) -> Option<Listed> {
        let row = order.current_row(self.call.account.stream.connection())?;
        Some(Listed::of(of_own_order(&row, Some(order))))
    }

    /// The order's executions, latest first, if the gateway has them all.
    fn all_executions(&self, order: &Order) -> Option<Vec<Listed>> {
        let state = order.state();
        let rows = state.executions.iter().map(|execution| Listed::of(of_own_order(&execution.row, Some(order))));
        let mut rows: Vec<_> = rows.rev().collect();
        rows.sort_by_key(|row| std::cmp::Reverse(row.time_ms));
        state.has_all_executions().then_some(rows)
    }

    fn named_order(&self) -> Option<Rc<Order>> {
        let ledger = self.call.account.ledger.borrow();
        let bot = &self.call.bot.name;
        match self.get("orderId") {
            Some(id) => ledger.find_at_venue(id).filter(|order| order.bot == *bot),
            None => ledger.find(bot, &Name::new(self.get("orderLinkId")?)),
        }
    }

    /// The answer from the private stream's rows, as in a ban. `None` unless these are the whole answer.
    fn recall_named(&self) -> Option<Done> {
        let order = self.named_order()?;
        let row = self.current_row(&order)?;
        match self.list {
            List::Executions => Some(self.answer(self.all_executions(&order)?, None)),
            List::History if !order.is_final() => None,
            List::History | List::Realtime => Some(self.answer(vec![row], None)),
        }
    }
}
