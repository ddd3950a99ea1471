//! How the client order ids begin that the gateway gives.

/// Orders that it places in the stead of others: a smaller stop, a copy with or without the venue's reduce-only flag, and
/// one for an order that the venue has voided.
pub const SMALLER_STOP: &str = "stop-";
pub const STAND_IN: &str = "stand_in-";
pub const RESTORED: &str = "restored-";
/// Stops that the venue has made for an entry.
pub const ATTACHED_STOP_LOSS: &str = "stop_loss-";
pub const ATTACHED_TAKE_PROFIT: &str = "take_profit-";
/// Stops that were set on the position at the venue, and have been adopted.
pub const FULL_STOP_LOSS: &str = "full_stop_loss:";
pub const FULL_TAKE_PROFIT: &str = "full_take_profit:";
