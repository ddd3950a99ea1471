//! How the client order ids begin that the gateway gives.

/// Orders that it places in the stead of others: a smaller stop, a copy with or without the venue's reduce-only flag, and
/// one for an order that the venue has voided.
pub(crate) const SMALLER_STOP: &str = "stop-";
pub(crate) const STAND_IN: &str = "stand_in-";
pub(crate) const RESTORED: &str = "restored-";
/// Stops that the venue has made for an entry.
pub(crate) const ATTACHED_STOP_LOSS: &str = "stop_loss-";
pub(crate) const ATTACHED_TAKE_PROFIT: &str = "take_profit-";
/// Stops that were set on the position at the venue, and have been adopted.
pub(crate) const FULL_STOP_LOSS: &str = "full_stop_loss:";
pub(crate) const FULL_TAKE_PROFIT: &str = "full_take_profit:";
