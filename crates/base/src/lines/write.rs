//! Writes an order event's line by hand. A test holds it to what `serde` writes.

use bytes::Bytes;
use ordergate_protocol::{Id, OrderEvent, OrderState, Side, reply_line};
use serde::Serialize;

use crate::json::write::Emit;

/// Adds the event as it goes on the socket, newline included.
pub fn write_event_line(event: &OrderEvent, line: &mut String) {
    write_members(event, line.raw(r#"{"event":"order","#));
    line.raw("}\n");
}

fn write_members(event: &OrderEvent, line: &mut String) {
    line.raw(r#""seq":"#).uint(event.seq);
    if let Some(strategy) = &event.strategy {
        line.raw(r#","strategy":"#).quoted(strategy);
    }
    line.raw(r#","account":"#).quoted(&event.account).raw(r#","market":"#).quoted(&event.market);
    line.raw(r#","client_order_id":"#).quoted(&event.client_order_id).raw(r#","state":""#).raw(match event.state {
        OrderState::Queued => "queued",
        OrderState::Sent => "sent",
        OrderState::Open => "open",
        OrderState::Cancelling => "cancelling",
        OrderState::Unknown => "unknown",
        OrderState::Filled => "filled",
        OrderState::Cancelled => "cancelled",
        OrderState::Rejected => "rejected",
        OrderState::Expired => "expired",
    });
    line.raw(if event.side == Side::Buy { r#"","side":"buy""# } else { r#"","side":"sell""# });
    if let Some(price) = event.price {
        line.raw(r#","price":"#).decimal(price);
    }
    line.raw(r#","qty":"#).decimal(event.qty).raw(r#","filled":"#).decimal(event.filled);
    if let Some(price) = event.avg_price {
        line.raw(r#","avg_price":"#).decimal(price);
    }
    if let Some(price) = event.trigger_price {
        line.raw(r#","trigger_price":"#).decimal(price);
    }
    if event.triggered {
        line.raw(r#","triggered":true"#);
    }
    if event.protective {
        line.raw(r#","protective":true"#);
    }
    if let Some(parent) = &event.parent {
        line.raw(r#","parent":"#).quoted(parent);
    }
    if let Some(id) = &event.venue_order_id {
        line.raw(r#","venue_order_id":"#).quoted(id);
    }
    if let Some(reason) = &event.reason {
        line.raw(r#","reason":"#).quoted(reason);
    }
    for (key, error) in [(r#","error":"#, &event.error), (r#","amend_error":"#, &event.amend_error)] {
        if let Some(error) = error {
            line.raw(key).raw(&serde_json::to_string(error).unwrap_or_default());
        }
    }
    if event.fills_pending {
        line.raw(r#","fills_pending":true"#);
    }
}

/// Adds the reply to `orders`, which can be long, to `text`.
pub fn write_orders_line(id: Option<&Id>, orders: impl Iterator<Item = OrderEvent>, text: &mut String) {
    text.raw(r#"{"id":"#).raw(id.map_or("null", |id| &id.0)).raw(r#","ok":true,"orders":["#);
    for (index, order) in orders.enumerate() {
        write_members(&order, text.raw(if index == 0 { "{" } else { ",{" }));
        text.raw("}");
    }
    text.raw("]}\n");
}

/// The reply to `request`. The body passes through as text, so that none of its numbers is rounded.
pub fn rest_line(id: Option<&Id>, status: u16, body: &str) -> Bytes {
    #[derive(Serialize)]
    struct Rest<B> {
        ok: bool,
        status: u16,
        body: B,
    }
    match serde_json::value::RawValue::from_string(body.replace(['\r', '\n'], " ")) {
        Ok(body) => reply_line(id, &Rest { ok: true, status, body }),
        Err(_) => reply_line(id, &Rest { ok: true, status, body }),
    }
}

#[cfg(test)]
mod tests {
    use ordergate_protocol::{Event, to_line};

    use super::*;

    #[test]
    fn an_order_event_is_written_as_serde_writes_it() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let event = crate::testing::samples::order_event(&mut random);
            let mut line = String::new();
            write_event_line(&event, &mut line);
            assert_eq!(to_line(&Event::Order(event)), line);
        }
    }
}
