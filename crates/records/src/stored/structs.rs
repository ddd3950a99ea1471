//! These forms are stored as JSON. No field may be renamed, and a new one needs a default.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Not;

use ordergate_protocol::{Decimal, Error, Name, Place};
use ordergate_venue::{Native, NativeFields, Placement};
use serde::{Deserialize, Serialize};

use super::{Stored, enums};

#[derive(Serialize, Deserialize)]
pub struct PlaceForm<'a> {
    account: Cow<'a, str>,
    market: Cow<'a, str>,
    client_order_id: Cow<'a, str>,
    side: enums::Side,
    #[serde(rename = "type")]
    order_type: enums::OrderType,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    price: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Decimal::is_zero")]
    qty: Decimal,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    quote_qty: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Not::not")]
    post_only: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    time_in_force: Option<enums::TimeInForce>,
    #[serde(default, skip_serializing_if = "Not::not")]
    reduce_only: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    max_slippage: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    trigger_price: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    trigger_direction: Option<enums::TriggerDirection>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    trigger_by: Option<enums::TriggerBy>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    trailing_distance: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    activation_price: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Not::not")]
    close_on_trigger: bool,
    #[serde(default, skip_serializing_if = "Not::not")]
    protective: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    take_profit: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    stop_loss: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    self_trade_prevention: Option<enums::SelfTradePrevention>,
    #[serde(default, skip_serializing_if = "Not::not")]
    borrow: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    position_index: Option<u8>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    ttl_ms: Option<u64>,
}

impl Stored for Place {
    type Form<'a> = PlaceForm<'a>;

    fn to_form(&self) -> PlaceForm<'_> {
        PlaceForm {
            account: Cow::Borrowed(&self.account),
            market: Cow::Borrowed(&self.market),
            client_order_id: Cow::Borrowed(&self.client_order_id),
            side: self.side.to_form(),
            order_type: self.order_type.to_form(),
            price: self.price,
            qty: self.qty,
            quote_qty: self.quote_qty,
            post_only: self.post_only,
            time_in_force: self.time_in_force.to_form(),
            reduce_only: self.reduce_only,
            max_slippage: self.max_slippage,
            trigger_price: self.trigger_price,
            trigger_direction: self.trigger_direction.to_form(),
            trigger_by: self.trigger_by.to_form(),
            trailing_distance: self.trailing_distance,
            activation_price: self.activation_price,
            close_on_trigger: self.close_on_trigger,
            protective: self.protective,
            take_profit: self.take_profit,
            stop_loss: self.stop_loss,
            self_trade_prevention: self.self_trade_prevention.to_form(),
            borrow: self.borrow,
            position_index: self.position_index,
            ttl_ms: self.ttl_ms,
        }
    }

    fn from_form(form: PlaceForm<'_>) -> Place {
        Place {
            account: form.account.into(),
            market: form.market.into(),
            client_order_id: form.client_order_id.into(),
            side: Stored::from_form(form.side),
            order_type: Stored::from_form(form.order_type),
            price: form.price,
            qty: form.qty,
            quote_qty: form.quote_qty,
            post_only: form.post_only,
            time_in_force: Stored::from_form(form.time_in_force),
            reduce_only: form.reduce_only,
            max_slippage: form.max_slippage,
            trigger_price: form.trigger_price,
            trigger_direction: Stored::from_form(form.trigger_direction),
            trigger_by: Stored::from_form(form.trigger_by),
            trailing_distance: form.trailing_distance,
            activation_price: form.activation_price,
            close_on_trigger: form.close_on_trigger,
            protective: form.protective,
            take_profit: form.take_profit,
            stop_loss: form.stop_loss,
            self_trade_prevention: Stored::from_form(form.self_trade_prevention),
            borrow: form.borrow,
            position_index: form.position_index,
            ttl_ms: form.ttl_ms,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct PlacementForm<'a> {
    #[serde(flatten)]
    place: PlaceForm<'a>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    native: Option<NativeForm<'a>>,
}

impl Stored for Placement {
    type Form<'a> = PlacementForm<'a>;

    fn to_form(&self) -> PlacementForm<'_> {
        PlacementForm { place: self.place.to_form(), native: self.native.to_form() }
    }

    fn from_form(form: PlacementForm<'_>) -> Placement {
        Placement { place: Stored::from_form(form.place), native: Stored::from_form(form.native) }
    }
}

#[derive(Serialize, Deserialize)]
pub struct NativeForm<'a> {
    fields: Cow<'a, BTreeMap<Name, String>>,
    broker: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    covers: Option<enums::Cover>,
}

impl Stored for Native {
    type Form<'a> = NativeForm<'a>;

    fn to_form(&self) -> NativeForm<'_> {
        NativeForm { fields: Cow::Borrowed(&self.fields), broker: self.broker.clone(), covers: self.covers.to_form() }
    }

    fn from_form(form: NativeForm<'_>) -> Native {
        Native {
            fields: form.fields.into_owned(),
            broker: form.broker,
            covers: Stored::from_form(form.covers),
            // These matter only while a request is being handled.
            amend_fields: NativeFields::new(),
            tried_instead_of: None,
            must_not_open: false,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct ErrorForm<'a> {
    code: enums::ErrorCode,
    message: Cow<'a, str>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    retry_after_ms: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    venue_code: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    venue_message: Option<Name>,
}

impl Stored for Error {
    type Form<'a> = ErrorForm<'a>;

    fn to_form(&self) -> ErrorForm<'_> {
        ErrorForm {
            code: self.code.to_form(),
            message: Cow::Borrowed(&self.message),
            retry_after_ms: self.retry_after_ms,
            venue_code: self.venue_code.clone(),
            venue_message: self.venue_message.clone(),
        }
    }

    fn from_form(form: ErrorForm<'_>) -> Error {
        Error {
            code: Stored::from_form(form.code),
            message: form.message.into_owned(),
            retry_after_ms: form.retry_after_ms,
            venue_code: form.venue_code,
            venue_message: form.venue_message,
        }
    }
}
