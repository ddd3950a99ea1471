//! What the tests need to know of a venue. They run on every venue in the list, and branch on these facts.

use std::fmt;

use crate::features::Feature;
use crate::wire::Reader;

pub struct Facts {
    /// As the gateway's config names it.
    pub name: &'static str,
    pub features: &'static [Feature],
    pub markets: Markets,
    pub orders: Orders,
    pub limits: Limits,
    pub messages: Messages,
    pub wire: Reader,
    /// Whether the key `demo-1` opens a second account.
    pub has_sub_accounts: bool,
    /// Whether a login is a session, which is tied to its address and which the gateway ends when it is done.
    pub has_login_sessions: bool,
    /// More flags of `ordergate sim` for one seed of the judge. With `needs_room`, ordinary trading must not exhaust a
    /// limit.
    pub draw_flags: fn(random: &mut fastrand::Rng, needs_room: bool) -> String,
}

impl Facts {
    pub fn has(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }
}

impl fmt::Display for Facts {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.name)
    }
}

impl fmt::Debug for Facts {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

pub struct Markets {
    /// The market of ETH, whose price is near 2,500.
    pub eth: &'static str,
    pub eth_tick: &'static str,
    /// The asset that ETH is priced in.
    pub quote_asset: &'static str,
    /// The market of SOL. It is a spot market if the venue has any.
    pub sol: &'static str,
    /// A market in which the venue keeps a position: that of ETH if it is one, or else one of BTC.
    pub future: Option<&'static str>,
    /// Whether the venue keeps a position in the market, rather than balances.
    pub is_derivative: fn(market: &str) -> bool,
    /// The market that `--more-markets` lists for a coin.
    pub of_coin: fn(coin: &str) -> String,
    /// Whether the fee of a spot buy comes off the coins that it brings.
    pub takes_spot_fee_in_coin: bool,
}

impl Markets {
    /// The first `count` of the markets that `--more-markets` lists.
    pub fn numbered(&self, count: usize) -> Vec<String> {
        (0..count).map(|number| (self.of_coin)(&format!("M{number:02}"))).collect()
    }
}

pub struct Orders {
    /// There is no socket to send them by.
    pub go_by_rest: bool,
    /// A market order must name the price that its slippage is measured from.
    pub market_order_needs_price: bool,
    /// The venue measures a market order's slippage from its own book, as that is when the order arrives.
    pub slippage_is_from_book: bool,
    /// A spot market buy may give its size in the quote currency.
    pub has_quote_qty: bool,
    /// In derivatives, the venue itself holds a `reduce_only` order to the position.
    pub has_reduce_only: bool,
    /// An order may name any mode of `self_trade_prevention`.
    pub chooses_self_trade_mode: bool,
    /// The size in an amend is what is to be left of the order, and not its total.
    pub amend_names_what_is_left: bool,
    pub amends_partly_filled: bool,
    pub stops: Option<Stops>,
}

pub struct Stops {
    /// A stop may be a market order.
    pub at_market: bool,
    /// In derivatives, a stop takes `trigger_direction` and `trigger_by`.
    pub name_their_direction: bool,
    /// An amend can move the trigger.
    pub trigger_can_move: bool,
    /// In derivatives, an entry may carry a take-profit and a stop-loss.
    pub can_be_attached: bool,
    /// In derivatives, a stop may follow the price.
    pub can_trail: bool,
}

pub struct Limits {
    /// The budget that a login spends.
    pub login_budget: &'static str,
    pub cancels_have_own_budget: bool,
    /// How many counts a lowered order rate changes. The gateway learns of each by a refusal.
    pub rate_counts: u32,
    /// Likewise for a lowered cap on open orders, on an account with two markets.
    pub cap_counts: u32,
    /// How many orders a strategy may try to rest at once, and still leave slots for the others.
    pub resting_flood: usize,
    /// A ban is of the address, and not of the account.
    pub bans_the_address: bool,
    /// The venue does not say how long a ban lasts, so the config's `ban_seconds` must match a simulator's `--ban`.
    pub needs_ban_seconds: bool,
    pub way_out_in_ban: WayOut,
}

/// How orders can be cancelled during a ban.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WayOut {
    /// One by one, as usual.
    Cancel,
    /// Only all of a market's at once, other people's too.
    Sweep,
    Closed,
}

/// Pieces of what the venue sends, for the tests that tamper with it.
pub struct Messages {
    /// Text that marks the frame in which the venue confirms a new order.
    pub order_update_mark: &'static str,
    /// A well-formed frame of a kind that the venue does not have.
    pub unknown_frame: &'static str,
    /// For each kind of frame whose `data` is a list of orders or fills, the member that names the kind.
    pub row_frame_heads: &'static [&'static str],
    /// The size in a REST list of positions, if the market of ETH has positions.
    pub position_size: Option<Member>,
    /// Where the venue says whose account a key opens, if it does.
    pub account_id: Option<Member>,
    /// The REST calls that can trade without being orders.
    pub other_trading_paths: &'static [&'static str],
}

/// A value in one kind of message.
#[derive(Clone, Copy)]
pub struct Member {
    /// Text that marks that kind.
    pub mark: &'static str,
    /// A JSON pointer.
    pub path: &'static str,
}
