//! A bot's open orders. The gateway knows which they are, so it reads Bybit's list only until it has a row for each.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::rc::Rc;

use ordergate_base::json::object::Object;
use ordergate_native::Refusal;
use ordergate_native::ledger::Order;
use ordergate_native::modes::MarketSet;
use ordergate_protocol::OrderState;

use super::cursor::{Cursor, Source};
use super::{List, Listed, Listing};
use crate::native::answer::Answer;
use crate::native::orders::passes_filter;
use crate::native::records::is_open;

const MAX_PAGES: usize = 20;

pub(super) async fn list(listing: &Listing<'_>, cursor: Cursor) -> Answer {
    let may_recall = || listing.call.account.stream.connection().is_some() && listing.scope.check().is_ok();
    let mut rows = match read(listing).await {
        Err(refusal) if refusal.is_ours() && may_recall() => from_stream(listing, &[]).ok_or(refusal)?,
        rows => rows?,
    };
    rows.retain(|row| cursor.is_before(row));
    rows.sort_by_key(|row| Reverse(row.time_ms));
    let next = (rows.len() > listing.limit).then(|| cursor.at(Source::Kept));
    rows.truncate(listing.limit);
    Ok(listing.answer(rows, next))
}

async fn read(listing: &Listing<'_>) -> Result<Vec<Listed>, Refusal> {
    let mut rows = Vec::new();
    let mut seen = BTreeSet::new();
    let mut cursor = String::new();
    for _ in 0..MAX_PAGES {
        let page = listing.read_page(List::Realtime, listing.query.clone(), &cursor).await?;
        rows.extend(page.own.into_iter().filter(|row| seen.insert(row.id.clone())));
        let Some(next) = page.next else { return Ok(rows) };
        if let Some(rest) = from_stream(listing, &rows) {
            rows.extend(rest);
            return Ok(rows);
        }
        cursor = next;
    }
    // A short list would pass for a whole one.
    Err(Refusal::later("the account has too many open orders to find the caller's among them"))
}

/// The rows of the bot's open orders that are not among those `listed`. `None` unless the kept row of each is current.
fn from_stream(listing: &Listing<'_>, listed: &[Listed]) -> Option<Vec<Listed>> {
    let listed: BTreeSet<_> = listed.iter().map(|row| row.id.as_str()).collect();
    let is_missing = |order: &&Rc<Order>| {
        let state = order.state();
        let is_listed = state.event.venue_order_id.as_ref().is_some_and(|id| listed.contains(id.as_str()));
        let is_asked_for =
            listing.scope.covers(&state.event.market) && passes_filter(&state, listing.get("orderFilter"));
        state.event.state != OrderState::Queued && is_asked_for && !is_listed
    };
    let live = listing.call.account.ledger.borrow().live(&listing.call.bot.name);
    let mut rows: Vec<_> =
        live.iter().filter(is_missing).map(|order| listing.current_row(order)).collect::<Option<_>>()?;
    rows.retain(|row| is_open(&Object::parse(&row.text)));
    Some(rows)
}
