//! Writes an order event's line by hand. A test holds it to what `serde` writes.

use super::{OrderEvent, OrderState, Side};
use crate::json::write::Emit;

impl OrderEvent {
    /// Adds the event as it goes on the socket, newline included.
    pub(crate) fn write_line(&self, line: &mut String) {
        self.write_members(line.raw(r#"{"event":"order","#));
        line.raw("}\n");
    }

    pub(super) fn write_members(&self, line: &mut String) {
        line.raw(r#""seq":"#).uint(self.seq);
        if let Some(strategy) = &self.strategy {
            line.raw(r#","strategy":"#).quoted(strategy);
        }
        line.raw(r#","account":"#).quoted(&self.account).raw(r#","market":"#).quoted(&self.market);
        line.raw(r#","client_order_id":"#).quoted(&self.client_order_id).raw(r#","state":""#).raw(match self.state {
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
        line.raw(if self.side == Side::Buy { r#"","side":"buy""# } else { r#"","side":"sell""# });
        if let Some(price) = self.price {
            line.raw(r#","price":"#).decimal(price);
        }
        line.raw(r#","qty":"#).decimal(self.qty).raw(r#","filled":"#).decimal(self.filled);
        if let Some(price) = self.avg_price {
            line.raw(r#","avg_price":"#).decimal(price);
        }
        if let Some(price) = self.trigger_price {
            line.raw(r#","trigger_price":"#).decimal(price);
        }
        if self.triggered {
            line.raw(r#","triggered":true"#);
        }
        if self.protective {
            line.raw(r#","protective":true"#);
        }
        if let Some(parent) = &self.parent {
            line.raw(r#","parent":"#).quoted(parent);
        }
        if let Some(id) = &self.venue_order_id {
            line.raw(r#","venue_order_id":"#).quoted(id);
        }
        if let Some(reason) = &self.reason {
            line.raw(r#","reason":"#).quoted(reason);
        }
        for (key, error) in [(r#","error":"#, &self.error), (r#","amend_error":"#, &self.amend_error)] {
            if let Some(error) = error {
                line.raw(key).raw(&serde_json::to_string(error).unwrap_or_default());
            }
        }
        if self.fills_pending {
            line.raw(r#","fills_pending":true"#);
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::protocol::{Event, to_line};

    #[test]
    fn an_order_event_is_written_as_serde_writes_it() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let (event, mut line) = (crate::protocol::samples::order_event(&mut random), String::new());
            event.write_line(&mut line);
            assert_eq!(to_line(&Event::Order(event)), line);
        }
    }
}
