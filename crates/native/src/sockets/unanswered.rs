//! The order requests of one socket that are still to be answered.

use ordergate_venue::Verb;
use tokio::task::JoinSet;

use crate::refusal::Refusal;

/// Cancels have as much room again, so that no backlog of places shuts them out.
const MAX_UNANSWERED: usize = 256;

/// They end when this is dropped with its socket, which withdraws the orders that are still queued.
#[derive(Default)]
pub struct Unanswered(JoinSet<()>);

impl Unanswered {
    pub fn check_room(&mut self, verb: Verb) -> Result<(), Refusal> {
        while self.0.try_join_next().is_some() {}
        let most = if verb == Verb::Cancel { 2 * MAX_UNANSWERED } else { MAX_UNANSWERED };
        if self.0.len() >= most {
            return Err(Refusal::later(format!("{} requests of this socket are unanswered", self.0.len())));
        }
        Ok(())
    }

    pub fn start(&mut self, request: impl Future<Output = ()> + 'static) {
        self.0.spawn_local(request);
    }
}
