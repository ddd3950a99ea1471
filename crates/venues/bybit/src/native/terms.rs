//! Turns Bybit's order fields into the engine's. The engine writes the order anew from these, so what the risk checks
//! see is what is sent.

use ordergate_base::json::object::quote;
use ordergate_base::lines::parse::{SizedByValue, check_place};
use ordergate_engine::Amendment;
use ordergate_native::Refusal;
use ordergate_native::fields::{Fields, missing};
use ordergate_native::orders::Named;
use ordergate_native::ownership::is_gateway_id;
use ordergate_native::stops::{StopKind, is_stop_id};
use ordergate_protocol::{
    Amend, Decimal, Name, OrderType, Place, SelfTradePrevention, Side, TimeInForce, TriggerBy, TriggerDirection,
};
use ordergate_venue::{Cover, Native, NativeFields, Placement};

use super::codes::in_bybits_terms;
use crate::Category;

/// A field that we do not know is refused if its name holds one of these.
pub(super) const TERMS: &[&str] =
    &["qty", "quantity", "size", "amount", "value", "price", "side", "bbo", "orderiv", "unit", "profit", "loss"];

const SIDES: [(&str, Side); 2] = [("Buy", Side::Buy), ("Sell", Side::Sell)];
pub(super) const TYPES: [(&str, OrderType); 2] = [("Limit", OrderType::Limit), ("Market", OrderType::Market)];
/// `None` is post-only.
const TIMES_IN_FORCE: [(&str, Option<TimeInForce>); 9] = [
    ("GTC", Some(TimeInForce::Gtc)),
    ("IOC", Some(TimeInForce::Ioc)),
    ("FOK", Some(TimeInForce::Fok)),
    ("RPI", Some(TimeInForce::Rpi)),
    ("PostOnly", None),
    // Bybit takes these older spellings too, and some bots send the order's type here.
    ("GoodTillCancel", Some(TimeInForce::Gtc)),
    ("ImmediateOrCancel", Some(TimeInForce::Ioc)),
    ("FillOrKill", Some(TimeInForce::Fok)),
    ("Limit", Some(TimeInForce::Gtc)),
];
const DIRECTIONS: [(&str, Option<TriggerDirection>); 3] =
    [("0", None), ("1", Some(TriggerDirection::Rise)), ("2", Some(TriggerDirection::Fall))];
pub(super) const TRIGGER_PRICES: [(&str, TriggerBy); 3] =
    [("LastPrice", TriggerBy::Last), ("MarkPrice", TriggerBy::Mark), ("IndexPrice", TriggerBy::Index)];
const PREVENTIONS: [(&str, Option<SelfTradePrevention>); 4] = [
    ("None", None),
    ("CancelMaker", Some(SelfTradePrevention::CancelMaker)),
    ("CancelTaker", Some(SelfTradePrevention::CancelTaker)),
    ("CancelBoth", Some(SelfTradePrevention::CancelBoth)),
];
pub(super) const COVERS: [(&str, Cover); 2] = [("Full", Cover::Whole), ("Partial", Cover::Part)];
pub(super) const LEGS: [(&str, Option<u8>); 3] = [("0", None), ("1", Some(1)), ("2", Some(2))];

pub(super) fn word_for(trigger_by: TriggerBy) -> &'static str {
    TRIGGER_PRICES.iter().find(|(_, known)| *known == trigger_by).map_or("", |(word, _)| word)
}

/// A stop's name in a request and in a position's row.
pub(super) fn field_of(kind: StopKind) -> &'static str {
    match kind {
        StopKind::StopLoss => "stopLoss",
        StopKind::TakeProfit => "takeProfit",
    }
}

/// The venue's id wins if the request has both.
pub(super) fn named_order(fields: &mut Fields<'_>) -> Result<Named, Refusal> {
    match (fields.text("orderId")?, fields.text("orderLinkId")?) {
        (Some(id), _) => Ok(Named::VenueId(id.into())),
        (None, Some(id)) => Ok(Named::ClientId(id.into())),
        (None, None) => Err(Refusal::invalid("give `orderId` or `orderLinkId`")),
    }
}

fn link_id(fields: &mut Fields<'_>) -> Result<Option<Name>, Refusal> {
    let Some(id) = fields.text("orderLinkId")? else { return Ok(None) };
    if id.len() > 36 || !id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte)) {
        return Err(Refusal::invalid("`orderLinkId` is at most 36 letters, digits, `_` or `-`"));
    }
    if is_gateway_id(&id) {
        return Err(Refusal::invalid("an `orderLinkId` of `og`, eight hex digits and `-` is the gateway's own"));
    }
    if is_stop_id(&id) {
        return Err(Refusal::invalid(format!(
            "`{id}` has the form of the ids that the gateway gives to a position's stops"
        )));
    }
    Ok(Some(id.into()))
}

/// A create, as far as its own fields say.
pub(super) struct Create {
    /// With a `qty` of 0, it is to close the bot's whole share.
    pub place: Placement,
    /// What its attached stops were asked to cover.
    pub attached: Cover,
}

/// A field that Bybit ignores in this category or for this kind of order is left out. `new_id` gives an id to an order
/// that has none.
pub(super) fn create(
    account: &str,
    category: Category,
    mut fields: Fields<'_>,
    new_id: impl FnOnce() -> Name,
) -> Result<Create, Refusal> {
    let market = category.market(&fields.required("symbol")?);
    let id = link_id(&mut fields)?.unwrap_or_else(new_id);
    let side = fields.word("side", &SIDES)?.ok_or_else(|| missing("side"))?;
    let qty = fields.amount("qty")?.ok_or_else(|| missing("qty"))?;
    let mut place = Place::market(account, &market, &id, side, qty);
    let mut passed = NativeFields::new();
    read_execution(&mut fields, category, &mut place)?;
    let is_reduce_only = place.reduce_only;
    read_trigger(&mut fields, category, &mut place, &mut passed)?;
    if qty.is_zero() && !(is_reduce_only && passed.contains_key("closeOnTrigger")) {
        return Err(Refusal::invalid("`qty` must be above zero, except with both `reduceOnly` and `closeOnTrigger`"));
    }
    read_attached(&mut fields, &mut place, &mut passed)?;
    let attached = fields.word("tpslMode", &COVERS)?.unwrap_or(Cover::Whole);
    passed.extend(fields.into_unknown(TERMS)?);
    let place = Placement { place, native: Some(Box::new(Native { fields: passed, ..Native::default() })) };
    check_place(&place, SizedByValue::BuysAndSales).map_err(|why| Refusal::invalid(in_bybits_terms(why)))?;
    Ok(Create { place, attached })
}

fn read_execution(fields: &mut Fields<'_>, category: Category, place: &mut Place) -> Result<(), Refusal> {
    let is_spot = category == Category::Spot;
    place.order_type = fields.word("orderType", &TYPES)?.ok_or_else(|| missing("orderType"))?;
    if place.order_type == OrderType::Market {
        // Bybit ignores it, whatever it is. Hummingbot sends "NaN".
        fields.raw("price");
    }
    let price = fields.positive("price")?;
    let time_in_force = fields.word("timeInForce", &TIMES_IN_FORCE)?;
    let in_quote = fields.word("marketUnit", &[("baseCoin", false), ("quoteCoin", true)])?;
    if place.order_type == OrderType::Limit {
        place.price = Some(price.ok_or_else(|| missing("price"))?);
        place.time_in_force = time_in_force.flatten();
        place.post_only = time_in_force == Some(None);
    } else if is_spot && in_quote.unwrap_or(place.side == Side::Buy) {
        place.quote_qty = Some(std::mem::take(&mut place.qty));
    }
    place.reduce_only = fields.flag("reduceOnly")? && !is_spot;
    place.borrow = fields.flag("isLeverage")? && is_spot;
    let position_index = fields.word("positionIdx", &LEGS)?.flatten();
    if category.is_future() {
        place.position_index = position_index;
    }
    place.self_trade_prevention = fields.word("smpType", &PREVENTIONS)?.flatten();
    Ok(())
}

fn read_trigger(
    fields: &mut Fields<'_>,
    category: Category,
    place: &mut Place,
    passed: &mut NativeFields,
) -> Result<(), Refusal> {
    place.trigger_price = fields.positive("triggerPrice")?;
    let direction = fields.word("triggerDirection", &DIRECTIONS)?.flatten();
    let trigger_by = fields.word("triggerBy", &TRIGGER_PRICES)?;
    if place.trigger_price.is_some() && category.is_future() {
        place.trigger_direction = direction;
        place.trigger_by = trigger_by;
    }
    if fields.flag("closeOnTrigger")? && category.is_future() {
        place.reduce_only = true;
        passed.insert("closeOnTrigger".into(), "true".into());
    }
    let holds_coins = fields.word("orderFilter", &[("Order", false), ("StopOrder", false), ("tpslOrder", true)])?;
    if holds_coins == Some(true) && category == Category::Spot {
        place.trigger_price.ok_or_else(|| missing("triggerPrice"))?;
        passed.insert("orderFilter".into(), quote("tpslOrder"));
    }
    Ok(())
}

/// They cover what the order fills, whatever `tpslMode` says: the whole position may be partly another bot's.
fn read_attached(fields: &mut Fields<'_>, place: &mut Place, passed: &mut NativeFields) -> Result<(), Refusal> {
    place.take_profit = fields.positive("takeProfit")?;
    place.stop_loss = fields.positive("stopLoss")?;
    for [by, kind, limit] in
        [["tpTriggerBy", "tpOrderType", "tpLimitPrice"], ["slTriggerBy", "slOrderType", "slLimitPrice"]]
    {
        if fields.word(kind, &TYPES)? == Some(OrderType::Limit) || fields.positive(limit)?.is_some() {
            let why =
                "an attached take-profit or stop-loss is a market order; place a limit one as an order of its own";
            return Err(Refusal::invalid(format!("`{limit}` is not taken: {why}")));
        }
        if let Some(trigger_by) = fields.word(by, &TRIGGER_PRICES)? {
            passed.insert(by.into(), quote(word_for(trigger_by)));
        }
    }
    Ok(())
}

/// An amend, as far as its own fields say.
pub(super) struct Change {
    pub named: Named,
    /// Its `client_order_id` is left for the caller.
    pub amend: Amendment,
    /// The new `takeProfit` and `stopLoss`, by those names. Zero takes one away.
    pub attached: Vec<(&'static str, Decimal)>,
}

pub(super) fn amend(account: &str, mut fields: Fields<'_>) -> Result<Change, Refusal> {
    let named = named_order(&mut fields)?;
    let mut amend = Amend::new(account, "", fields.positive("price")?, fields.positive("qty")?);
    amend.trigger_price = fields.positive("triggerPrice")?;
    // ccxt repeats the first three, which no amend changes, and leaves in its own names for `triggerPrice`.
    for name in ["side", "orderType", "orderFilter", "stopPrice", "stopLossPrice", "takeProfitPrice", "tpslMode"] {
        fields.raw(name);
    }
    let mut attached = Vec::new();
    for name in ["takeProfit", "stopLoss"] {
        attached.extend(fields.amount(name)?.map(|price| (name, price)));
    }
    let amend = Amendment { amend, native_fields: fields.into_unknown(TERMS)? };
    Ok(Change { named, amend, attached })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(category: Category, more: &str) -> Result<Placement, String> {
        let body = format!(r#"{{"symbol":"ETHUSDT","side":"BUY","qty":"2",{more}}}"#);
        let read = Fields::parse(&body).and_then(|fields| create("main", category, fields, || "new".into()));
        read.map(|create| create.place).map_err(|refusal| refusal.message)
    }

    #[test]
    fn a_spot_market_buy_is_sized_in_the_quote_coin_unless_it_says_otherwise() {
        let size = |more| read(Category::Spot, more).map(|place| (place.qty.to_string(), place.quote_qty.is_some()));
        assert_eq!(size(r#""orderType":"Market","price":"2500""#), Ok(("0".into(), true)));
        assert_eq!(size(r#""orderType":"Market","marketUnit":"baseCoin""#), Ok(("2".into(), false)));
        assert_eq!(size(r#""orderType":"Market","marketUnit":"baseCoin","price":"NaN""#), Ok(("2".into(), false)));
        assert_eq!(size(r#""orderType":"Limit","price":"2500","marketUnit":"quoteCoin""#), Ok(("2".into(), false)));
    }

    #[test]
    fn an_amend_drops_ccxts_own_names_for_the_trigger() {
        let body = r#"{"orderId":"1","triggerPrice":"2010","stopLossPrice":2010,"stopPrice":9}"#;
        let Change { amend, .. } = amend("main", Fields::parse(body).unwrap()).unwrap();
        assert_eq!((amend.amend.trigger_price, amend.native_fields.len()), (Some(2010.into()), 0));
    }

    #[test]
    fn unknown_fields_travel_unless_they_could_change_the_terms() {
        let passed =
            read(Category::Linear, r#""orderType":"Market","mmp":true,"position_idx":2,"orderIv":"""#).unwrap();
        assert_eq!(passed.position_index, None);
        assert_eq!(Vec::from_iter(passed.native.unwrap().fields), [("mmp".into(), "true".into())]);
        for (field, why) in [
            (r#""QTY":"900""#, "must be written `qty`"),
            (r#""Symbol":"BTCUSDT""#, "must be written `symbol`"),
            (r#""qty":"900""#, "given twice"),
            (r#""q\u0074y":"900""#, "given twice"),
            (r#""\u017fide":"Sell""#, "unseen by the risk checks"),
            (r#""bboSideType":"Counterparty""#, "unseen by the risk checks"),
            (r#""orderIv":"0.1""#, "unseen by the risk checks"),
            (r#""legs":[{"qty":"9"}]"#, "unseen by the risk checks"),
            (r#""tpLimitPrice":"2600""#, "is not taken"),
            (r#""orderLinkId":"og0000abcd-1f""#, "the gateway's own"),
        ] {
            let message = read(Category::Linear, &format!(r#""orderType":"Market",{field}"#)).unwrap_err();
            assert!(message.contains(why), "{field}: {message}");
        }
    }
}
