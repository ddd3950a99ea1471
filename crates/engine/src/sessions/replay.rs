//! Sends a strategy the events that it missed, from the journal, a small page in each turn.

use ordergate_protocol::{Error, ErrorCode, Name, Reply};
use ordergate_records::{Catalog, History};

use super::Sessions;
use crate::gaps::Gaps;
use crate::output::{ClientId, Output};

/// Events in one turn, for all who replay together, so that nobody else's request waits long.
const PAGE: usize = 128;
const LEAST_PAGE: usize = 8;

/// What the journal has, and what it is known to lack.
pub struct Journal<'a> {
    pub history: &'a dyn History,
    pub catalog: &'a Catalog,
    pub gaps: &'a Gaps,
    /// Of anybody's latest event.
    pub last_seq: u64,
}

/// Whether the strategy's events after `since` can be replayed. The reply has the `seq` of its latest.
pub(super) fn check(strategy: &Name, since: Option<u64>, journal: &Journal<'_>, out: &Output) -> Result<Reply, Error> {
    let Journal { history, catalog, gaps, last_seq } = *journal;
    let span = history.span(strategy);
    let lost = gaps.lost_seq();
    let uprooted = catalog.uprooted_at(strategy);
    let last = span.as_ref().map_or(0, |span| span.last).max(out.last_seq(strategy)).max(lost).max(uprooted);
    let accepted = Reply { last_seq: Some(last), warning: gaps.doubt().map(str::to_owned), ..Reply::ok() };
    let Some(since) = since else { return Ok(accepted) };
    let why = match span {
        Err(cause) => format!("the journal is unavailable: {cause}"),
        Ok(_) if 0 < since && since < lost => "the journal was lost or replaced by an older one since then".to_owned(),
        Ok(span) if since < span.pruned => format!("events up to seq {} have been pruned", span.pruned),
        Ok(span) if since > 0 && since < span.forgotten => "all of its events have been pruned".to_owned(),
        Ok(_) if since > last_seq => format!("the journal ends before seq {since}"),
        Ok(_) if 0 < since && since < uprooted => {
            "an account in which it had orders or positions has had its books changed since then".to_owned()
        }
        Ok(span)
            if since > span.pruned.max(span.forgotten).max(lost).max(uprooted)
                && !has_event(history, strategy, since) =>
        {
            let warning = format!("the journal lacks event {since}, so a fill may come again, with the same `fill_id`");
            return Ok(Reply { warning: Some(warning), ..accepted });
        }
        Ok(_) => return Ok(accepted),
    };
    Err(Error::new(ErrorCode::ReplayUnavailable, format!("{why}; say `hello` without `since`, and read `orders`")))
}

fn has_event(history: &dyn History, strategy: &Name, seq: u64) -> bool {
    history.events(strategy, seq - 1, 1).is_ok_and(|page| page.first().is_some_and(|(found, _)| *found == seq))
}

impl Sessions {
    pub fn is_replaying(&self, id: ClientId) -> bool {
        self.clients.get(&id).is_some_and(|client| client.replayed.is_some())
    }

    /// Sends each replaying client that has room its next page. Every event so far must be in the journal.
    /// Returns whether any has more to come.
    pub fn replay(&mut self, history: &dyn History, catalog: &Catalog, out: &mut Output) -> bool {
        let replaying = self.clients.values().filter(|client| client.replayed.is_some()).count();
        if replaying == 0 {
            return false;
        }
        let most = (PAGE / replaying).max(LEAST_PAGE);
        let mut more = false;
        for (id, client) in &mut self.clients {
            let (Some(seq), Some(name), false) = (client.replayed, &client.strategy, out.is_congested(*id)) else {
                continue;
            };
            let Ok(page) = history.events(name, seq, most) else {
                out.close.push(*id);
                continue;
            };
            client.replayed = if page.len() == most { page.last().map(|(seq, _)| *seq) } else { None };
            for (seq, line) in page {
                if !catalog.is_set_aside(seq, &line) {
                    out.send(*id, line);
                }
            }
            if client.replayed.is_some() {
                more = true;
            } else if self.strategies.get(name).is_some_and(|strategy| strategy.client == Some(*id)) {
                out.set_listener(name, Some(*id));
            }
        }
        more
    }
}
