//! `max_orders_per_second`, of each strategy and of the account.

use rustc_hash::FxHashMap;

use super::{Proposal, refuse};
use crate::base::time::{Time, secs};
use crate::engine::pace::Pace;
use crate::engine::settings::RiskLimits;
use crate::protocol::{Error, Name};

/// By strategy, and under `None` the account's. Each with the rate that it was made for.
#[derive(Default)]
pub(super) struct Rates(FxHashMap<Option<Name>, (u32, Pace)>);

impl Rates {
    pub fn take(
        &mut self,
        now: Time,
        [own, account]: [Option<&RiskLimits>; 2],
        proposal: &Proposal<'_>,
    ) -> Result<(), Error> {
        for (whose, limits) in [(Some(proposal.strategy), own), (None, account)] {
            let Some(rate) = limits.and_then(|limits| limits.max_orders_per_second) else { continue };
            let new = || (rate, Pace::new(now, secs(1) / rate, rate));
            let pace = self.0.entry(whose.cloned()).or_insert_with(new);
            if pace.0 != rate {
                *pace = new();
            }
            if let Err(wait) = pace.1.take(now) {
                let why = format!("over max_orders_per_second {rate}");
                return Err(refuse(whose.unwrap_or(&proposal.place.account), why).retry_after(wait));
            }
        }
        Ok(())
    }

    pub fn forget(&mut self, strategy: &Name) {
        self.0.remove(&Some(strategy.clone()));
    }
}
