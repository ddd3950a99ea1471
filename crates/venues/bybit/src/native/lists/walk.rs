//! Ended orders and executions. Bybit's own pages answer while most of their rows are the caller's. Beside a busy
//! neighbour, the gateway goes by what it knows of the caller instead.

use ordergate_base::time::secs;
use ordergate_native::Refusal;
use tokio::time::Instant;

use super::cursor::{Cursor, Source};
use super::{List, Listed, Listing, kept};
use crate::native::answer::Answer;

/// How many pages of other people's rows are read past before the gateway goes by what it knows of the caller.
const CROWDED_PAGES: usize = 2;
/// How many are read in one request at most, as for the time before what the gateway knows.
const MOST_PAGES: usize = 20;

/// Why a walk has stopped. The list goes on in the page with the cursor that it holds.
enum Stop {
    End,
    /// The caller's page is full.
    Full(String),
    /// Too many rows were other people's.
    Crowded(String),
}

pub(super) async fn list(listing: &Listing<'_>, cursor: Cursor) -> Answer {
    let head = match &cursor.source {
        Source::Venue(page) => match walk(listing, &cursor, page).await? {
            (rows, Stop::End) => return Ok(listing.answer(rows, None)),
            (rows, Stop::Full(page)) => return Ok(listing.answer(rows, Some(cursor.at(Source::Venue(page))))),
            (rows, Stop::Crowded(_)) => rows,
        },
        Source::Kept => Vec::new(),
        Source::Older(page) => return list_older(listing, &cursor, page).await,
    };
    let (mut rows, are_all) = kept::rows(listing, &cursor, head).await?;
    if rows.len() > listing.limit {
        rows.truncate(listing.limit);
        return Ok(listing.answer(rows, Some(cursor.at(Source::Kept))));
    }
    let mut older = cursor.at(Source::Older(String::new()));
    older.latest_ms = rows.last().map_or(cursor.earliest_ms, |row| row.time_ms);
    if rows.is_empty() && !are_all {
        return list_older(listing, &older, "").await;
    }
    Ok(listing.answer(rows, (!are_all).then_some(older)))
}

async fn list_older(listing: &Listing<'_>, cursor: &Cursor, page: &str) -> Answer {
    match walk(listing, cursor, page).await? {
        (rows, Stop::End) => Ok(listing.answer(rows, None)),
        // An empty page would pass for the end.
        (rows, _) if rows.is_empty() => Err(Refusal::invalid(
            "too many rows of others lie before the caller's next; ask for a shorter span of time",
        )),
        (rows, Stop::Full(page) | Stop::Crowded(page)) => {
            Ok(listing.answer(rows, Some(cursor.at(Source::Older(page)))))
        }
    }
}

async fn walk(listing: &Listing<'_>, cursor: &Cursor, page: &str) -> Result<(Vec<Listed>, Stop), Refusal> {
    let mut query = listing.query.clone();
    let is_older = matches!(cursor.source, Source::Older(_));
    if is_older && cursor.latest_ms < u64::MAX {
        let start_ms = *kept::span(listing).start();
        query.insert("startTime".into(), start_ms.min(cursor.latest_ms).to_string());
        query.insert("endTime".into(), cursor.latest_ms.to_string());
    }
    let most_hidden = listing.list.page_size().most * if is_older { MOST_PAGES } else { CROWDED_PAGES };
    let mut rows = Vec::<Listed>::new();
    let mut hidden = 0;
    let mut at = page.to_owned();
    for _ in 0..MOST_PAGES {
        let page = listing.read_page(listing.list, query.clone(), &at).await?;
        for row in page.own {
            if row.time_ms > cursor.latest_ms || cursor.has_given(&row) || rows.iter().any(|known| known.id == row.id) {
                continue;
            }
            if rows.len() == listing.limit {
                return Ok((rows, Stop::Full(at)));
            }
            rows.push(row);
        }
        let is_one_order = listing.names_an_order() && (listing.list != List::Executions || page.hidden > 0);
        let next = match page.next {
            Some(next) if !is_one_order => next,
            _ => return Ok((rows, Stop::End)),
        };
        hidden += page.hidden;
        at = next;
        if rows.len() == listing.limit {
            return Ok((rows, Stop::Full(at)));
        }
        let is_late = is_older && Instant::now() + secs(1) > listing.call.answer_by;
        if hidden >= most_hidden || is_late {
            break;
        }
    }
    Ok((rows, Stop::Crowded(at)))
}
