//! What each known strategy may do at present. `sessions` writes it, and the accounts read it for every order.

use ordergate_protocol::{Error, ErrorCode, Name};
use rustc_hash::FxHashMap;

use super::settings::Policy;

#[derive(Default)]
pub(super) struct Grants(FxHashMap<Name, Grant>);

pub(super) struct Grant {
    pub policy: Policy,
    /// Why it can only get out.
    pub revoked: Option<&'static str>,
    /// It has said `hello` in this run.
    pub greeted: bool,
}

impl Grants {
    pub fn set(&mut self, strategy: &Name, grant: Grant) {
        self.0.insert(strategy.clone(), grant);
    }

    pub fn remove(&mut self, strategy: &Name) {
        self.0.remove(strategy);
    }

    pub fn get(&self, strategy: &Name) -> Option<&Grant> {
        self.0.get(strategy)
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.0.keys()
    }

    pub fn weight(&self, strategy: &Name) -> u32 {
        self.get(strategy).map_or(1, |grant| grant.policy.weight)
    }

    /// Fails if the config keeps the strategy out of the account, or out of a market in it.
    pub fn check_reach(&self, strategy: &Name, account: &Name, market: Option<&Name>) -> Result<(), Error> {
        let Some(Grant { policy, .. }) = self.get(strategy) else { return Ok(()) };
        let barred = if policy.allows_account(account) {
            market.filter(|name| !policy.allows_market(name))
        } else {
            Some(account)
        };
        barred.map_or(Ok(()), |name| Err(Error::new(ErrorCode::Forbidden, format!("{strategy} may not use {name}"))))
    }

    /// Likewise, or if its rights have been taken away altogether.
    pub fn check(&self, strategy: &Name, account: &Name, market: Option<&Name>) -> Result<(), Error> {
        if let Some(why) = self.get(strategy).and_then(|grant| grant.revoked) {
            let message = format!("the strategy {strategy} {why}, so it can only cancel and close its positions");
            return Err(Error::new(ErrorCode::Forbidden, message));
        }
        self.check_reach(strategy, account, market)
    }
}
