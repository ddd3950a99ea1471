//! What a test can make a venue do, beyond bans and restarts. Markets and orders are named as in its `Floor`, and the
//! account is the first.

use rust_decimal::Decimal;

use super::floor::{Market, Trade};
use super::keys::Keys;

/// The error says why the venue cannot do it.
pub type Outcome<T = ()> = Result<T, &'static str>;

/// Why the venue closed a position by an order of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forced {
    /// Where a venue liquidates in steps, the takeover at their end.
    Liquidation,
    /// A step of a laddered liquidation, which is an ordinary trade.
    Ladder,
    Adl,
    /// A stop-loss that was set on the position elsewhere.
    Stop,
    /// The expiry of a linear contract or an option. Only `expire_market` brings it.
    Delivery,
    /// The expiry of an inverse contract. Only `expire_market` brings it.
    Settlement,
}

/// What every venue asks of an order that is sent by hand. `legs` are the market's position indexes.
pub fn check_by_hand(market: &Market, qty: Decimal, position_index: u8, legs: &[u8]) -> Outcome {
    if !market.trades() {
        Err("the market is delisted or disabled")
    } else if qty <= Decimal::ZERO || !(qty % market.lot).is_zero() {
        Err("the quantity must be a multiple of the lot, above 0")
    } else if !legs.contains(&position_index) {
        Err("the position index must be 0, or 1 or 2 in hedge mode")
    } else {
        Ok(())
    }
}

pub trait FaultHooks {
    /// A closed market refuses places and amends, and at some venues cancels too. Its orders stay, and nothing trades.
    fn set_market_closed(&mut self, now: u64, market: usize, closed: bool);
    /// Delisting cancels the market's orders and ends its feeds, and the venue no longer knows its name. Positions
    /// stay. A market that is listed again is under whatever rules the venue has for new ones.
    fn set_market_listed(&mut self, now: u64, market: usize, listed: bool);
    /// Reads of orders, fills and positions get the venue's rate refusal until then. Order entry works.
    fn refuse_reads(&mut self, until: u64);
    /// Replaces the order limit, which is for the venue's own window. `None` restores it.
    fn set_limit(&mut self, limit: Option<u64>);
    /// Lowers the rate of order entry, a second. False, and nothing changes, where the limit is not for a second.
    fn lower_limit(&mut self, limit: u64) -> bool {
        self.set_limit(Some(limit));
        true
    }
    /// Replaces the open-order cap. Orders beyond it stay.
    fn set_cap(&mut self, cap: usize);
    fn restore_cap(&mut self);
    /// Closes up to `qty` of the position. `None` if there is none, or the market has no such cause.
    fn force_fill(&mut self, now: u64, market: usize, qty: Decimal, cause: Forced) -> Option<Trade>;
    /// Closes every account's positions in the market at its price, and then delists it.
    fn expire_market(&mut self, _now: u64, _market: usize) -> Outcome {
        Err("this venue has no contracts that expire")
    }
    /// Somebody else sends a market order on the account, with no client id. `position_index` is 0, or in hedge mode 1
    /// for the long position and 2 for the short one. The order may end with less than `qty` filled.
    fn trade_by_hand(&mut self, now: u64, market: usize, buy: bool, qty: Decimal, position_index: u8) -> Outcome<u64>;
    /// A deposit or a withdrawal that leaves the account with `amount`. What spot orders lock cannot be withdrawn.
    fn set_balance(&mut self, _now: u64, _asset: &str, _amount: Decimal) -> Outcome {
        Err("this venue has no spot coins")
    }
    /// Somebody else places a limit order on the account. In hedge mode it opens the position of its side.
    fn place_foreign(&mut self, now: u64, market: usize, buy: bool, price: Decimal, qty: Decimal) -> u64;
    /// Somebody else sets a take-profit or a stop-loss for `qty`. Which it is follows from the side of the market that
    /// `trigger` is on.
    fn place_foreign_tpsl(&mut self, _now: u64, _market: usize, _trigger: Decimal, _qty: Decimal) -> Outcome<u64> {
        Err("this venue lists no TP/SL orders")
    }
    /// Fills up to `qty` of an order, if it rests.
    fn fill_foreign(&mut self, now: u64, order: u64, qty: Decimal);
    /// Cancels an order, if it is open.
    fn cancel_foreign(&mut self, now: u64, order: u64);
    /// The floor's number for an order id as the venue writes it.
    fn order_number(&self, venue_order_id: &str) -> Option<u64>;
    /// The venue's CDN answers every request and every dial with a 403. Open sockets stay.
    fn set_region_blocked(&mut self, _blocked: bool) -> Outcome {
        Err("this venue is not known to block regions")
    }
    /// It changes only while the markets concerned have no position and no open order.
    fn set_hedge_mode(&mut self, _hedged: bool) -> Outcome {
        Err("this venue has no hedge mode")
    }

    fn keys(&mut self) -> &mut Keys;
    /// Concerns the keys that the account has now, and not one that is added later. Open sockets stay.
    fn set_key_expired(&mut self, expired: bool) -> Outcome {
        self.keys().set_expired(expired);
        Ok(())
    }
    /// Gives the account a new key, and revokes the others unless `keep_old`.
    fn replace_key(&mut self, key: &str, secret: &str, keep_old: bool) -> Outcome {
        self.keys().replace(key, secret, keep_old)
    }
    /// The key's tokens stop working too. Open sockets stay.
    fn revoke_key(&mut self, key: &str) -> Outcome {
        self.keys().revoke(key)
    }
    /// Goes back to the key that the simulator started with, and revokes the others.
    fn restore_key(&mut self) {
        self.keys().restore();
    }
}
