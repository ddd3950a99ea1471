//! Postcard stores a variant as its place in the list, and JSON as its name. So no variant here may be moved or renamed,
//! and a new one goes at the end.

use serde::{Deserialize, Serialize};

use super::Stored;

/// Defines the form of an enum that has these variants and no others.
macro_rules! stored_enum {
    ($source:ident::$name:ident { $($(#[$attribute:meta])* $variant:ident),+ $(,)? }) => {
        #[derive(Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        #[allow(clippy::enum_variant_names, reason = "the names are those of the type that is stored")]
        pub enum $name {
            $($(#[$attribute])* $variant),+
        }

        impl Stored for $source::$name {
            type Form<'a> = $name;

            fn to_form(&self) -> $name {
                match self {
                    $(Self::$variant => $name::$variant),+
                }
            }

            fn from_form(form: $name) -> Self {
                match form {
                    $($name::$variant => Self::$variant),+
                }
            }
        }
    };
}

stored_enum! { ordergate_protocol::Side { Buy, Sell } }
stored_enum! { ordergate_protocol::OrderType { Limit, Market } }
stored_enum! { ordergate_protocol::TimeInForce { Gtc, Ioc, Fok, Rpi } }
stored_enum! { ordergate_protocol::TriggerDirection { Rise, Fall } }
stored_enum! { ordergate_protocol::TriggerBy { Last, Mark, Index } }
stored_enum! { ordergate_protocol::SelfTradePrevention { CancelMaker, CancelTaker, CancelBoth } }
stored_enum! { ordergate_venue::Cover { Whole, Part } }
stored_enum! { ordergate_venue::HoldKind { Throttle, CreateBan, Ban } }

stored_enum! {
    ordergate_protocol::OrderState { Queued, Sent, Open, Cancelling, Unknown, Filled, Cancelled, Rejected, Expired }
}

// A code is only ever stored by its name, so a new one goes before `Other`.
stored_enum! {
    ordergate_protocol::ErrorCode {
        BadJson,
        BadRequest,
        UnknownOp,
        TooLarge,
        HelloRequired,
        StrategyInUse,
        Forbidden,
        TooManyClients,
        TooManySubscriptions,
        QueueFull,
        ReplayUnavailable,
        UnknownAccount,
        UnknownMarket,
        UnknownOrder,
        DuplicateOrder,
        OrderClosed,
        Unsupported,
        InvalidOrder,
        Expired,
        Banned,
        CreateBanned,
        VenueDown,
        Halted,
        RiskLimit,
        HeartbeatMissed,
        BadConfig,
        JournalUnavailable,
        ShuttingDown,
        RateLimited,
        OpenOrderCap,
        PostOnly,
        InsufficientFunds,
        VenueRejected,
        OutcomeUnknown,
        NoLeader,
        NoStandby,
        NoPosition,
        Conflict,
        #[serde(other)]
        Other,
    }
}
