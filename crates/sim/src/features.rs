//! What only some venues have, of the things that the simulators' switches act on.

use crate::{Model, Models};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    ExpiringContracts,
    ExpiringKeys,
    HedgeMode,
    /// `GET /sim/orders`.
    OrderList,
    RegionBlock,
    SpotCoins,
    TpslOrders,
}

impl Feature {
    /// The simulators that have it.
    pub(crate) fn titles(self, models: Models) -> Vec<&'static str> {
        models.iter().filter(|model| model.has(self)).map(|model| model.title).collect()
    }

    /// Why a simulator that lacks it refuses.
    pub(crate) fn refusal(self, models: Models) -> String {
        let (of_one, of_several) = match self {
            Feature::ExpiringContracts => ("has contracts that expire", "have contracts that expire"),
            Feature::ExpiringKeys => ("has keys that expire", "have keys that expire"),
            Feature::HedgeMode => ("has a hedge mode", "have a hedge mode"),
            Feature::OrderList => ("lists its orders", "list their orders"),
            Feature::RegionBlock => ("is known to block regions", "are known to block regions"),
            Feature::SpotCoins => ("has spot coins", "have spot coins"),
            Feature::TpslOrders => ("lists TP/SL orders", "list TP/SL orders"),
        };
        match &self.titles(models)[..] {
            [] => format!("no venue {of_one}"),
            [only] => format!("only {only} {of_one}"),
            [others @ .., last] => format!("only {} and {last} {of_several}", others.join(", ")),
        }
    }

    pub(crate) fn require(self, model: &Model, models: Models) -> Result<(), String> {
        if model.has(self) { Ok(()) } else { Err(self.refusal(models)) }
    }
}
