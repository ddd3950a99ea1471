//! A bot's ended orders and executions from what the gateway knows of it. A row that the gateway lacks is read by its
//! order's id, so a page costs no more than the bot's own rows in it.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::rc::Rc;

use futures::future::try_join_all;
use ordergate_base::json::object::Object;
use ordergate_native::Refusal;
use ordergate_native::ledger::Order;
use ordergate_native::modes::MarketSet;
use ordergate_protocol::Name;

use super::cursor::Cursor;
use super::{List, Listed, Listing};
use crate::Category;
use crate::native::query_of;
use crate::native::records::is_open;

const WEEK_MS: u64 = 7 * 86_400_000;
/// Orders that are read side by side.
const BATCH: usize = 5;

/// An order that may have rows for the list.
struct Candidate {
    venue_id: Name,
    /// `None` for one that is not the bot's, and has changed its share.
    order: Option<Rc<Order>>,
    /// None of its rows is later. An order's own row may have to tell that.
    latest_ms: Option<u64>,
}

/// The rows that have been found, and how far back they are known to be all.
struct Gathering<'a> {
    listing: &'a Listing<'a>,
    cursor: &'a Cursor,
    span: RangeInclusive<u64>,
    rows: Vec<Listed>,
}

/// The times that the request asks for, by Bybit's rule.
pub(super) fn span(listing: &Listing<'_>) -> RangeInclusive<u64> {
    match ["startTime", "endTime"].map(|name| listing.get(name).and_then(|time| time.parse::<u64>().ok())) {
        [Some(start), end] => start..=end.unwrap_or(start.saturating_add(WEEK_MS)),
        [None, Some(end)] => end.saturating_sub(WEEK_MS)..=end,
        [None, None] => listing.call.layer.now_ms().saturating_sub(WEEK_MS)..=u64::MAX,
    }
}

/// `head` and the rows that follow it, latest first: more than a page of them if there are. Also whether the gateway
/// knows that the bot has no earlier ones.
pub(super) async fn rows(
    listing: &Listing<'_>,
    cursor: &Cursor,
    head: Vec<Listed>,
) -> Result<(Vec<Listed>, bool), Refusal> {
    let mut gathering = Gathering { listing, cursor, span: span(listing), rows: head };
    let has_reached_start = gathering.add(&own_orders(listing)).await?;
    gathering.add(&outside_orders(listing)).await?;
    if listing.list == List::Executions && listing.scope.category.is_future() && listing.get("execType").is_none() {
        let mut query = listing.query.clone();
        query.insert("execType".into(), "Funding".into());
        gathering.take(listing.read_page(List::Executions, query, "").await?.own);
    }
    let mut rows = gathering.rows;
    rows.sort_by_key(|row| Reverse(row.time_ms));
    Ok((rows, has_reached_start || listing.call.account.ledger.borrow().has_all_of(&listing.call.bot.name)))
}

/// Latest first.
fn own_orders(listing: &Listing<'_>) -> Vec<Candidate> {
    let ledger = listing.call.account.ledger.borrow();
    let bot = &listing.call.bot.name;
    let lists_fills = listing.list == List::Executions;
    let live = if lists_fills { ledger.live(bot) } else { Vec::new() };
    let candidate = |order: Rc<Order>| {
        let state = order.state();
        let has_rows = listing.scope.covers(&state.event.market) && !(lists_fills && state.event.filled.is_zero());
        if !has_rows {
            return None;
        }
        let venue_id = state.event.venue_order_id.clone()?;
        let latest_ms = lists_fills.then(|| state.last_fill_ms().unwrap_or(u64::MAX));
        Some(Candidate { venue_id, order: Some(order.clone()), latest_ms })
    };
    let mut candidates: Vec<_> = live.into_iter().chain(ledger.ended(bot)).filter_map(candidate).collect();
    candidates.sort_by_key(|candidate| Reverse(candidate.latest_ms));
    candidates
}

/// Orders that are nobody's and have changed the bot's share, latest first.
fn outside_orders(listing: &Listing<'_>) -> Vec<Candidate> {
    let positions = listing.call.account.positions.borrow();
    let ledger = listing.call.account.ledger.borrow();
    let mut trades: Vec<_> = positions.books.trades_of(&listing.call.bot).collect();
    trades.retain(|trade| listing.scope.covers(&trade.market) && ledger.find_at_venue(&trade.venue_id).is_none());
    trades.sort_by_key(|trade| Reverse(trade.time_ms));
    let mut seen = BTreeSet::new();
    trades.retain(|trade| seen.insert(&trade.venue_id));
    let candidates = trades.into_iter();
    candidates
        .map(|trade| Candidate { venue_id: trade.venue_id.clone(), order: None, latest_ms: Some(trade.time_ms) })
        .collect()
}

impl Gathering<'_> {
    /// Goes through the candidates until no later one can be on the page. Returns whether the span's start was passed.
    async fn add(&mut self, candidates: &[Candidate]) -> Result<bool, Refusal> {
        let mut bound_ms = u64::MAX;
        let mut lists_unfilled = true;
        for batch in candidates.chunks(BATCH) {
            bound_ms = bound_ms.min(batch[0].latest_ms.unwrap_or(u64::MAX));
            let settled = self.rows.iter().filter(|row| row.time_ms > bound_ms).count();
            if bound_ms < *self.span.start() || settled > self.listing.limit {
                break;
            }
            let found = try_join_all(batch.iter().map(|candidate| self.rows_of(candidate, lists_unfilled))).await?;
            for (candidate, rows) in batch.iter().zip(found) {
                // Bybit forgets an order without a fill after a day, and so has forgotten the earlier ones too.
                if rows.is_empty() && is_unfilled(candidate) {
                    lists_unfilled = false;
                }
                let ended_ms = rows.first().and_then(|row| Object::parse(&row.text).whole("updatedTime"));
                bound_ms = bound_ms.min(candidate.latest_ms.or(ended_ms).unwrap_or(u64::MAX));
                self.take(rows);
            }
        }
        Ok(bound_ms < *self.span.start())
    }

    async fn rows_of(&self, candidate: &Candidate, lists_unfilled: bool) -> Result<Vec<Listed>, Refusal> {
        let listing = self.listing;
        let list = if listing.list == List::Executions { List::Executions } else { List::History };
        let kept = candidate.order.as_ref().and_then(|order| match list {
            List::Executions => listing.all_executions(order),
            _ => Some(vec![listing.current_row(order)?]),
        });
        if kept.is_some() || (!lists_unfilled && is_unfilled(candidate)) {
            return Ok(kept.unwrap_or_default());
        }
        let query = query_of([("category", listing.scope.category.name()), ("orderId", &candidate.venue_id)]);
        let mut rows = Vec::new();
        let mut at = String::new();
        loop {
            let page = listing.read_page(list, query.clone(), &at).await?;
            let is_full = page.own.len() + page.hidden == list.page_size().most;
            rows.extend(page.own);
            match page.next.filter(|next| is_full && *next != at) {
                Some(next) => at = next,
                None => return Ok(rows),
            }
        }
    }

    fn take(&mut self, rows: Vec<Listed>) {
        for row in rows {
            let is_new = self.cursor.is_before(&row) && self.rows.iter().all(|known| known.id != row.id);
            if is_new && self.span.contains(&row.time_ms) && self.passes_filters(&Object::parse(&row.text)) {
                self.rows.push(row);
            }
        }
    }

    fn passes_filters(&self, row: &Object<'_>) -> bool {
        let has_as_asked = |field| self.listing.get(field).is_none_or(|asked| row.text(field) == asked);
        if row.has("execId") {
            return has_as_asked("execType");
        }
        let kind = match &*row.text("stopOrderType") {
            "" | "UNKNOWN" => "Order",
            "tpslOrder" if self.listing.scope.category == Category::Spot => "tpslOrder",
            _ => "StopOrder",
        };
        !is_open(row)
            && has_as_asked("orderStatus")
            && self.listing.get("orderFilter").is_none_or(|asked| asked == kind)
    }
}

fn is_unfilled(candidate: &Candidate) -> bool {
    candidate.order.as_ref().is_some_and(|order| order.state().event.filled.is_zero())
}
