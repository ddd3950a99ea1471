//! Takes the trading rules from another account's reading, where both would send the same request.

use ordergate_venue::Query;

use super::Account;
use crate::public_reads::Turn;
use crate::recovery::Answer;
use crate::shared::Shared;

impl Account {
    /// The query's URL, if its answer is the same for every account.
    pub(super) fn public_url(&mut self, shared: &mut Shared, query: &Query) -> Option<String> {
        if !matches!(query, Query::Rules(_) | Query::RuleList(_)) {
            return None;
        }
        let request = self.ask(shared, |venue, cx| venue.request(query, cx));
        request.headers.is_empty().then_some(request.url)
    }

    /// Returns whether another account's reading has answered the query, or is about to.
    pub(super) fn share_reading(&mut self, shared: &mut Shared, query: &Query, url: &str) -> bool {
        let now = shared.now;
        match shared.public_reads.turn(now, self.id, url) {
            Turn::Ask => return false,
            Turn::WaitUntil(until) => self.alarm.set(until),
            Turn::Take(response) => {
                let id = shared.next_id();
                self.recovery.on_sent(now, query);
                let found = self.ask(shared, |venue, cx| venue.on_response(query, id, &response, cx));
                self.drain_signals(shared, None);
                self.on_answer(shared, now, Answer { id, query: query.clone(), found, denied: false, readable: false });
            }
        }
        true
    }
}
