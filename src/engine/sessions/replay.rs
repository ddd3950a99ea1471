//! Sends a strategy the events that it missed, from the journal, a small page in each turn.

use super::Sessions;
use crate::engine::output::ClientId;
use crate::engine::shared::Shared;
use crate::protocol::{Error, ErrorCode, Name};
use crate::store::History;

/// Events in one turn, for all who replay together, so that nobody else's request waits long.
const PAGE: usize = 128;
const LEAST_PAGE: usize = 8;

/// Whether the strategy's events after `since` can be replayed. Returns the `seq` of its latest.
pub(super) fn check(strategy: &Name, since: Option<u64>, history: &dyn History, shared: &Shared) -> Result<u64, Error> {
    let span = shared.journal_error.clone().map_or_else(|| history.span(strategy), Err);
    let last = span.as_ref().map_or(0, |span| span.last).max(shared.out.last_seq(strategy));
    let why = match (since, span) {
        (None, _) => return Ok(last),
        (Some(_), Err(cause)) => format!("the journal is unavailable: {cause}"),
        (Some(since), Ok(span)) if since < span.pruned => format!("events up to seq {} have been pruned", span.pruned),
        (Some(since), Ok(span)) if since > 0 && since < span.forgotten => {
            "all of its events have been pruned".to_owned()
        }
        (Some(since), _) if since > shared.last_seq => format!("the journal ends before seq {since}"),
        _ => return Ok(last),
    };
    Err(Error::new(ErrorCode::ReplayUnavailable, format!("{why}; say `hello` without `since`, and read `orders`")))
}

impl Sessions {
    pub fn is_replaying(&self, id: ClientId) -> bool {
        self.clients.get(&id).is_some_and(|client| client.replayed.is_some())
    }

    /// Sends each replaying client that has room its next page. Every event so far must be in the journal.
    /// Returns whether any has more to come.
    pub fn replay(&mut self, history: &dyn History, shared: &mut Shared) -> bool {
        let replaying = self.clients.values().filter(|client| client.replayed.is_some()).count();
        let (most, mut more) = ((PAGE / replaying.max(1)).max(LEAST_PAGE), false);
        for (id, client) in self.clients.iter_mut().filter(|_| replaying > 0) {
            let (Some(seq), Some(name), false) = (client.replayed, &client.strategy, shared.out.is_congested(*id))
            else {
                continue;
            };
            let Some(page) = history.events(name, seq, most).ok().filter(|_| shared.journal_error.is_none()) else {
                shared.out.close.push(*id);
                continue;
            };
            client.replayed = page.last().map(|(seq, _)| *seq).filter(|_| page.len() == most);
            page.into_iter().for_each(|(_, line)| shared.out.send(*id, line));
            if client.replayed.is_some() {
                more = true;
            } else if self.strategies.get(name).is_some_and(|strategy| strategy.client == Some(*id)) {
                shared.out.set_listener(name, Some(*id));
            }
        }
        more
    }
}
