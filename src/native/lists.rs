//! Lists of orders and executions. They hold Bybit's own rows, and only the caller's.

use std::collections::BTreeSet;
use std::rc::Rc;

use futures::future::try_join_all;
use smol_str::format_smolstr;
use tokio::time::Instant;

use super::answer::{Answer, Done, Refusal};
use super::call::{Call, Query, text};
use super::ledger::{Order, State};
use super::market::{Category, Scope};
use super::orders::passes_filter;
use super::sockets::concerns_every_bot;
use super::terms::is_gateway_id;
use crate::base::time::secs;
use crate::json::object::{Object, quote};
use crate::protocol::{Decimal, Name, OrderRef, OrderState, Request};

/// Bybit's pages that are read for one of the caller's.
const MAX_PAGES: usize = 20;
/// Marks a cursor that points into one of Bybit's pages.
const CURSOR_PREFIX: &str = "og-";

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
        ["/v5/order/realtime", "/v5/order/history", "/v5/execution/list"][self as usize]
    }

    /// The usual and the largest `limit`.
    fn limits(self) -> (usize, usize) {
        if self == List::Executions { (50, 100) } else { (20, 50) }
    }

    fn id_field(self) -> &'static str {
        if self == List::Executions { "execId" } else { "orderId" }
    }
}

/// One of Bybit's pages, and the row of it after which the list goes on.
struct Cursor {
    page: String,
    after: Option<String>,
}

impl Cursor {
    fn read(text: &str) -> Cursor {
        let inside = text.strip_prefix(CURSOR_PREFIX).and_then(|rest| {
            let (after, page) = rest.split_once('-')?;
            Some(Cursor { page: page.into(), after: Some(String::from_utf8(hex::decode(after).ok()?).ok()?) })
        });
        inside.unwrap_or(Cursor { page: text.into(), after: None })
    }

    fn write(&self) -> String {
        match &self.after {
            Some(after) => format!("{CURSOR_PREFIX}{}-{}", hex::encode(after), self.page),
            None => self.page.clone(),
        }
    }
}

struct Listing<'a> {
    call: &'a Call,
    list: List,
    query: Query,
    scope: Scope,
    limit: usize,
}

pub(super) async fn read(call: &Call, list: List, mut query: Query) -> Answer {
    query.retain(|_, value| !value.is_empty());
    let scope = Scope {
        category: Category::required(query.get("category").map(String::as_str))?,
        symbol: query.get("symbol").cloned(),
        base_coin: query.get("baseCoin").cloned(),
        settle_coin: query.get("settleCoin").cloned(),
    };
    let (usual, most) = list.limits();
    let limit = query.get("limit").map_or(Ok(usual), |limit| limit.parse());
    let limit = limit.map_err(|_| Refusal::invalid("`limit` must be a whole number"))?.clamp(1, most);
    call.bot.session(call.answer_by).await?;
    let listing = Listing { call, list, query, scope, limit };
    match listing.ask_venue().await {
        Err(refusal) => listing.recall().ok_or(refusal),
        answer => answer,
    }
}

/// Whether the order may be at the venue, under an id that the gateway has yet to hear.
fn is_in_doubt(state: &State) -> bool {
    let event = &state.event;
    event.venue_order_id.is_none() && event.state != OrderState::Queued && !event.state.is_final()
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

    /// The bot's orders that a list of open orders may hold.
    fn open_orders(&self) -> Vec<Rc<Order>> {
        let mut orders = self.call.account.ledger.borrow().live(&self.call.bot.name);
        orders.retain(|order| {
            let event = &order.state().event;
            event.state != OrderState::Queued && self.scope.covers(&event.market)
        });
        orders
    }

    fn page(&self, rows: &[String], cursor: &str) -> Done {
        let (category, cursor, rows) = (self.scope.category.name(), quote(cursor), rows.join(","));
        Done::of(format!(r#"{{"category":"{category}","nextPageCursor":{cursor},"list":[{rows}]}}"#))
    }

    /// Few bots ask for a second page, so this reads on past other people's rows until the caller's page is full.
    async fn ask_venue(&self) -> Answer {
        let (mut cursor, mut own) = (Cursor::read(self.get("cursor").unwrap_or_default()), Vec::new());
        let mut unseen: BTreeSet<_> = self.open_orders().iter().map(|order| order.venue_id()).collect();
        for _ in 0..MAX_PAGES {
            let mut query = self.query.clone();
            query.insert("limit".into(), self.list.limits().1.to_string());
            query.insert("cursor".into(), cursor.page.clone());
            query.retain(|_, value| !value.is_empty());
            let connection = self.call.account.stream.connection();
            let body = self.call.get(self.list.path(), query).await?;
            let reply = Object::parse(text(&body));
            let result = reply.object("result");
            let Some(rows) = result.array("list").filter(|_| reply.whole("retCode") == Some(0)) else {
                return Ok(Done::Verbatim(body.clone()));
            };
            let id = |row: &str| Object::parse(row).text(self.list.id_field()).into_owned();
            let skipped = rows.iter().position(|row| Some(id(row)) == cursor.after).map_or(0, |at| at + 1);
            let verdicts = try_join_all(rows[skipped..].iter().map(|row| self.is_own(row))).await?;
            for (row, _) in rows[skipped..].iter().zip(verdicts).filter(|(_, is_own)| *is_own) {
                if own.len() == self.limit {
                    cursor.after = own.last().map(|last: &String| id(last));
                    return Ok(self.page(&own, &cursor.write()));
                }
                self.remember(row, connection);
                unseen.remove(&Some(id(row).into()));
                own.push((*row).to_owned());
            }
            cursor = Cursor { page: result.text("nextPageCursor").into_owned(), after: None };
            if cursor.page.is_empty() || rows.is_empty() || (self.lists_open_orders() && unseen.is_empty()) {
                return Ok(self.page(&own, ""));
            }
            let is_late = Instant::now() + secs(1) > self.call.answer_by;
            if own.len() == self.limit || (is_late && !self.lists_open_orders()) {
                return Ok(self.page(&own, &cursor.write()));
            }
        }
        if self.lists_open_orders() {
            // A short list would pass for a whole one.
            return Err(Refusal::later("the account has too many open orders to find the caller's among them"));
        }
        Ok(self.page(&own, &cursor.write()))
    }

    /// Two bots may have used one `orderLinkId` in turn, so it is the venue's id that decides.
    async fn is_own(&self, row: &str) -> Result<bool, Refusal> {
        let (row, Call { bot, account, .. }) = (Object::parse(row), self.call);
        if concerns_every_bot(&row) {
            return Ok(bot.may_use(&self.scope.category.market(&row.text("symbol"))));
        }
        let Some(venue_id) = row.id("orderId") else { return Ok(false) };
        if let Some(order) = account.ledger.borrow().find_at_venue(&venue_id) {
            return Ok(order.bot == bot.name);
        }
        let client_order_id = match (row.id("orderLinkId"), row.text("stopOrderType")) {
            (Some(id), _) if is_gateway_id(&id) => return Ok(false),
            (Some(id), _) => id,
            (None, kind) if kind.ends_with("TakeProfit") => format_smolstr!("take_profit-{venue_id}"),
            (None, kind) if kind.ends_with("StopLoss") => format_smolstr!("stop_loss-{venue_id}"),
            (None, _) => return Ok(false),
        };
        let namesake = account.ledger.borrow().find(&bot.name, &client_order_id);
        if let Some(order) = namesake.filter(|order| is_in_doubt(&order.state())) {
            // Bybit's answer is lost or late. The row may be this order, or an older one that had its id.
            let settled = order.until(self.call.answer_by, |state| (!is_in_doubt(state)).then_some(())).await;
            settled.ok_or_else(|| Refusal::later(format!("the gateway is still looking for `{client_order_id}`")))?;
            return Ok(order.venue_id() == Some(venue_id));
        }
        match self.call.ask(Request::Order(OrderRef::new(&account.name, &client_order_id))).await {
            Ok(reply) => {
                Ok(reply.orders.iter().flatten().any(|order| order.venue_order_id.as_ref() == Some(&venue_id)))
            }
            Err(refusal) if refusal.is_gone() => Ok(false),
            Err(refusal) => Err(refusal),
        }
    }

    /// Keeps a row for a ban. `connection` is the stream's from before the row was read, and tells of any later change.
    fn remember(&self, text: &str, connection: Option<u64>) {
        let row = Object::parse(text);
        let Some(order) = self.call.account.ledger.borrow().find_at_venue(&row.text("orderId")) else { return };
        if self.list == List::Executions {
            row.id("execId").into_iter().for_each(|id| order.keep_execution(id, text));
        } else if let Some(connection) = connection.filter(|_| self.list == List::Realtime)
            && self.current_row(&order).is_none()
        {
            order.keep_row(text, connection);
        }
    }

    /// The order's row, if it cannot have changed unseen.
    fn current_row(&self, order: &Order) -> Option<String> {
        let (row, connection) = order.state().row.clone()?;
        let is_open = matches!(
            &*Object::parse(&row).text("orderStatus"),
            "New" | "PartiallyFilled" | "Untriggered" | "Triggered"
        );
        let is_followed = self.call.account.stream.connection() == Some(connection) && !order.is_final();
        (!is_open || is_followed).then_some(row)
    }

    /// The answer from the private stream's rows, as in a ban. `None` unless these are the whole answer.
    fn recall(&self) -> Option<Done> {
        if self.lists_open_orders() {
            return self.recall_open_orders();
        }
        let (ledger, bot) = (self.call.account.ledger.borrow(), &self.call.bot.name);
        let order = match self.get("orderId") {
            Some(id) => ledger.find_at_venue(id).filter(|order| order.bot == *bot),
            None => ledger.find(bot, &Name::new(self.get("orderLinkId")?)),
        }?;
        let row = self.current_row(&order)?;
        if self.list != List::Executions {
            return (self.list == List::Realtime || order.is_final()).then(|| self.page(&[row], ""));
        }
        let rows: Vec<_> = order.state().executions.iter().rev().map(|(_, row)| row.clone()).collect();
        let filled: Option<Decimal> = rows.iter().map(|row| Object::parse(row).amount("execQty")).sum();
        (filled == Object::parse(&row).amount("cumExecQty")).then(|| self.page(&rows, ""))
    }

    fn recall_open_orders(&self) -> Option<Done> {
        self.call.account.stream.connection()?;
        self.scope.check().ok()?;
        let mut orders = self.open_orders();
        orders.retain(|order| passes_filter(&order.state(), self.get("orderFilter")));
        let mut rows = orders.iter().map(|order| self.current_row(order)).collect::<Option<Vec<_>>>()?;
        rows.sort_by_cached_key(|row| std::cmp::Reverse(Object::parse(row).whole::<u64>("createdTime")));
        let (cursor, id) = (Cursor::read(self.get("cursor").unwrap_or_default()), |row: &String| {
            Object::parse(row).text("orderId").into_owned()
        });
        if !cursor.page.is_empty() {
            return None;
        }
        let rest = &rows[rows.iter().position(|row| Some(id(row)) == cursor.after).map_or(0, |at| at + 1)..];
        if rest.len() <= self.limit {
            return Some(self.page(rest, ""));
        }
        let next = Cursor { page: String::new(), after: Some(id(&rest[self.limit - 1])) };
        Some(self.page(&rest[..self.limit], &next.write()))
    }
}
