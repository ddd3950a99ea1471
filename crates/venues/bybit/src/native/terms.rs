//! Turns Bybit's order fields into the engine's. The engine writes the order anew from these, so what the risk checks
//! see is what is sent.

use ordergate_base::json::object::quote;
use ordergate_base::lines::parse::{SizedByValue, check_place};
use ordergate_engine::Amendment;
use ordergate_protocol::{
    Amend, Decimal, Name, OrderType, Place, SelfTradePrevention, Side, TimeInForce, TriggerBy, TriggerDirection,
};
use ordergate_venue::{Cover, Native, NativeFields, Placement};

use super::answer::{Refusal, in_bybits_terms};
use super::fields::{Fields, missing};
use super::market::Category;
use super::orders::is_stop_id;

const SIDES: [(&str, Side); 2] = [("Buy", Side::Buy), ("Sell", Side::Sell)];
pub(super) const TYPES: [(&str, OrderType); 2] = [("Limit", OrderType::Limit), ("Market", OrderType::Market)];
/// `None` is post-only.
const LIVES: [(&str, Option<TimeInForce>); 9] = [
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
pub(super) const REFERENCES: [(&str, TriggerBy); 3] =
    [("LastPrice", TriggerBy::Last), ("MarkPrice", TriggerBy::Mark), ("IndexPrice", TriggerBy::Index)];
const PREVENTIONS: [(&str, Option<SelfTradePrevention>); 4] = [
    ("None", None),
    ("CancelMaker", Some(SelfTradePrevention::CancelMaker)),
    ("CancelTaker", Some(SelfTradePrevention::CancelTaker)),
    ("CancelBoth", Some(SelfTradePrevention::CancelBoth)),
];
pub(super) const COVERS: [(&str, Cover); 2] = [("Full", Cover::Whole), ("Partial", Cover::Part)];
pub(super) const LEGS: [(&str, Option<u8>); 3] = [("0", None), ("1", Some(1)), ("2", Some(2))];

/// How a request names an order. The venue's id wins if it has both.
pub(super) enum Named {
    VenueId(Name),
    LinkId(Name),
}

impl Named {
    pub fn read(fields: &mut Fields<'_>) -> Result<Named, Refusal> {
        match (fields.text("orderId")?, fields.text("orderLinkId")?) {
            (Some(id), _) => Ok(Named::VenueId(id.into())),
            (None, Some(id)) => Ok(Named::LinkId(id.into())),
            (None, None) => Err(Refusal::invalid("give `orderId` or `orderLinkId`")),
        }
    }
}

/// Whether the id has the form of those that the gateway gives to orders from its socket.
pub(super) fn is_gateway_id(link_id: &str) -> bool {
    let tag = link_id.strip_prefix("og").and_then(|rest| rest.split_once('-'));
    tag.is_some_and(|(tag, _)| tag.len() == 8 && tag.bytes().all(|byte| byte.is_ascii_hexdigit()))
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

/// A field that Bybit ignores in this category or for this kind of order is left out. `mint` gives an id to an order
/// that has none.
pub(super) fn create(
    account: &str,
    category: Category,
    mut fields: Fields<'_>,
    mint: impl FnOnce() -> Name,
) -> Result<Create, Refusal> {
    let market = category.market(&fields.required("symbol")?);
    let id = link_id(&mut fields)?.unwrap_or_else(mint);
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
    passed.extend(fields.into_unknown()?);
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
    let life = fields.word("timeInForce", &LIVES)?;
    let in_quote = fields.word("marketUnit", &[("baseCoin", false), ("quoteCoin", true)])?;
    if place.order_type == OrderType::Limit {
        place.price = Some(price.ok_or_else(|| missing("price"))?);
        place.time_in_force = life.flatten();
        place.post_only = life == Some(None);
    } else if is_spot && in_quote.unwrap_or(place.side == Side::Buy) {
        place.quote_qty = Some(std::mem::take(&mut place.qty));
    }
    place.reduce_only = fields.flag("reduceOnly")? && !is_spot;
    place.borrow = fields.flag("isLeverage")? && is_spot;
    place.position_index = fields.word("positionIdx", &LEGS)?.flatten().filter(|_| category.is_future());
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
    let is_future_stop = place.trigger_price.is_some() && category.is_future();
    place.trigger_direction = fields.word("triggerDirection", &DIRECTIONS)?.flatten().filter(|_| is_future_stop);
    place.trigger_by = fields.word("triggerBy", &REFERENCES)?.filter(|_| is_future_stop);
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
        if let Some(reference) = fields.word(by, &REFERENCES.map(|(word, _)| (word, word)))? {
            passed.insert(by.into(), quote(reference));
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
    let named = Named::read(&mut fields)?;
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
    let amend = Amendment { amend, native_fields: fields.into_unknown()? };
    Ok(Change { named, amend, attached })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(category: Category, more: &str) -> Result<Placement, String> {
        let body = format!(r#"{{"symbol":"ETHUSDT","side":"BUY","qty":"2",{more}}}"#);
        let read = Fields::parse(&body).and_then(|fields| create("main", category, fields, || "minted".into()));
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
