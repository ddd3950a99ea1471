//! The fields of `place`, and which of them go together.

use ordergate_protocol::{
    Decimal, OrderType, Place, SelfTradePrevention, Side, TimeInForce, TriggerBy, TriggerDirection,
};

use super::{Fields, MAX_TTL_MS, Result};

const SIDES: [(&str, Side); 2] = [("buy", Side::Buy), ("sell", Side::Sell)];
const TYPES: [(&str, OrderType); 2] = [("limit", OrderType::Limit), ("market", OrderType::Market)];
const TIMES_IN_FORCE: [(&str, TimeInForce); 4] =
    [("gtc", TimeInForce::Gtc), ("ioc", TimeInForce::Ioc), ("fok", TimeInForce::Fok), ("rpi", TimeInForce::Rpi)];
const DIRECTIONS: [(&str, TriggerDirection); 2] = [("rise", TriggerDirection::Rise), ("fall", TriggerDirection::Fall)];
const REFERENCES: [(&str, TriggerBy); 3] =
    [("last", TriggerBy::Last), ("mark", TriggerBy::Mark), ("index", TriggerBy::Index)];
const PREVENTIONS: [(&str, SelfTradePrevention); 3] = [
    ("cancel_maker", SelfTradePrevention::CancelMaker),
    ("cancel_taker", SelfTradePrevention::CancelTaker),
    ("cancel_both", SelfTradePrevention::CancelBoth),
];

/// The common fields come first, since a search ends once every member is taken.
pub(super) fn read(fields: &mut Fields<'_>) -> Result<Place> {
    let side = fields.word("side", &SIDES)?;
    if side.is_none() {
        fields.missing.get_or_insert("side");
    }
    let place = Place {
        account: fields.name("account")?,
        market: fields.name("market")?,
        client_order_id: fields.client_order_id()?,
        side: side.unwrap_or(Side::Buy),
        order_type: fields.word("type", &TYPES)?.unwrap_or(OrderType::Limit),
        price: fields.positive("price")?,
        qty: fields.positive("qty")?.unwrap_or_default(),
        post_only: fields.flag("post_only")?.unwrap_or(false),
        ttl_ms: fields.whole("ttl_ms", 1, MAX_TTL_MS)?,
        time_in_force: fields.word("time_in_force", &TIMES_IN_FORCE)?,
        reduce_only: fields.flag("reduce_only")?.unwrap_or(false),
        self_trade_prevention: fields.word("self_trade_prevention", &PREVENTIONS)?,
        position_index: fields.whole("position_index", 0, 2)?.map(|index| index as u8),
        quote_qty: fields.positive("quote_qty")?,
        max_slippage: fields.decimal("max_slippage")?,
        trigger_price: fields.positive("trigger_price")?,
        trigger_direction: fields.word("trigger_direction", &DIRECTIONS)?,
        trigger_by: fields.word("trigger_by", &REFERENCES)?,
        trailing_distance: fields.positive("trailing_distance")?,
        activation_price: fields.positive("activation_price")?,
        close_on_trigger: fields.flag("close_on_trigger")?.unwrap_or(false),
        protective: fields.flag("protective")?.unwrap_or(false),
        take_profit: fields.positive("take_profit")?,
        stop_loss: fields.positive("stop_loss")?,
        borrow: fields.flag("borrow")?.unwrap_or(false),
    };
    if place.qty.is_zero() && place.quote_qty.is_none() {
        fields.missing.get_or_insert("qty");
    }
    Ok(place)
}

type Verdict = std::result::Result<(), &'static str>;

/// Which market orders may have a `quote_qty`.
#[derive(Clone, Copy, PartialEq)]
pub enum SizedByValue {
    Buys,
    /// As in some venues' own APIs.
    BuysAndSales,
}

/// The rules that span several fields of a place.
pub fn check_place(place: &Place, by_value: SizedByValue) -> Verdict {
    check_execution(place, by_value)?;
    check_trigger(place)?;
    check_attached(place)
}

fn check_execution(place: &Place, by_value: SizedByValue) -> Verdict {
    let market = place.order_type == OrderType::Market;
    let is_plain_market = market && place.price.is_none() && !place.is_conditional();
    let may_be_sized_by_value = is_plain_market && (place.side == Side::Buy || by_value == SizedByValue::BuysAndSales);
    if !market && place.price.is_none() {
        Err("a limit order needs `price`; for a market order, set `type`")
    } else if place.post_only && !place.rests() {
        Err("`post_only` goes only with a limit order that may rest")
    } else if market && place.time_in_force.is_some_and(|life| life != TimeInForce::Ioc) {
        Err("`time_in_force` of a market order can only be ioc")
    } else if place.max_slippage.is_some() && !(market && place.price.is_some()) {
        Err("`max_slippage` goes only with a market order that has a `price`")
    } else if place.max_slippage.is_some_and(|share| share < Decimal::ZERO || share > Decimal::ONE) {
        Err("`max_slippage` must be from 0 to 1")
    } else if place.quote_qty.is_some() && !(may_be_sized_by_value && place.qty.is_zero()) {
        Err("`quote_qty` goes only with a market buy that has no `qty`, `price` or trigger")
    } else {
        Ok(())
    }
}

fn check_trigger(place: &Place) -> Verdict {
    let has_trigger = place.trigger_price.is_some();
    if place.trigger_direction.is_some() && !has_trigger {
        Err("`trigger_direction` goes only with `trigger_price`")
    } else if place.close_on_trigger && !has_trigger {
        Err("`close_on_trigger` goes only with `trigger_price`")
    } else if place.trigger_by.is_some() && !has_trigger && !place.has_attached() {
        Err("`trigger_by` goes only with `trigger_price`, `take_profit` or `stop_loss`")
    } else if place.protective && !place.is_conditional() {
        Err("`protective` goes only with `trigger_price` or `trailing_distance`")
    } else if place.protective && place.borrow {
        Err("a `protective` stop closes what is held, so it cannot `borrow`")
    } else if place.activation_price.is_some() && !place.is_trailing() {
        Err("`activation_price` goes only with `trailing_distance`")
    } else if place.is_trailing() && (has_trigger || place.price.is_some() || place.self_trade_prevention.is_some()) {
        Err(
            "`trailing_distance` goes only with a market order that has no `price`, `trigger_price` or `self_trade_prevention`",
        )
    } else {
        Ok(())
    }
}

fn check_attached(place: &Place) -> Verdict {
    if !place.has_attached() {
        return Ok(());
    }
    if place.reduce_only || place.close_on_trigger || place.protective || place.is_trailing() {
        return Err("`take_profit` and `stop_loss` go only with an order that may open a position");
    }
    let prices = [place.stop_loss, place.price.or(place.trigger_price), place.take_profit];
    let prices = prices.into_iter().flatten();
    match place.side {
        Side::Buy if !prices.clone().is_sorted_by(|low, high| low < high) => {
            Err("a buy's `stop_loss` must be under its price, and its `take_profit` over both")
        }
        Side::Sell if !prices.is_sorted_by(|high, low| high > low) => {
            Err("a sell's `stop_loss` must be over its price, and its `take_profit` under both")
        }
        _ => Ok(()),
    }
}
