//! The parts that belong to the whole gateway, and not to one account. Only the wiring sees them together: a part is
//! handed the ones that it needs.

use ordergate_base::time::Time;
use ordergate_records::Saved;

use super::authority::Authority;
use super::grants::Grants;
use super::ids::Ids;
use super::output::Output;
use super::public_reads::PublicReads;
use super::scheduler::Budgets;

pub(super) struct Shared {
    pub now: Time,
    pub authority: Authority,
    pub grants: Grants,
    pub budgets: Budgets,
    pub public_reads: PublicReads,
    pub ids: Ids,
    /// For jitter.
    pub random: fastrand::Rng,
    pub out: Output,
}

impl Shared {
    pub fn new(now: Time, saved: &Saved, is_guest: bool, seed: u64) -> Shared {
        let ids = Ids::new(now, saved);
        Shared {
            now,
            authority: Authority::new(saved, ids.last_id(), is_guest),
            grants: Grants::default(),
            budgets: Budgets::default(),
            public_reads: PublicReads::default(),
            ids,
            random: fastrand::Rng::with_seed(seed),
            out: Output::default(),
        }
    }
}
