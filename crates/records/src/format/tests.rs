use std::borrow::Cow;

use fastrand::Rng;
use ordergate_base::testing::samples::{self, decimal, maybe, name, number, pick, rarely};
use ordergate_protocol::{
    Event, OrderState, OrderType, Place, SelfTradePrevention, Side, TimeInForce, TriggerBy, TriggerDirection, to_line,
};
use serde_json::json;

use super::*;
use crate::stored::Stored;

fn order(random: &mut Rng) -> StoredOrder<'static> {
    let place = Place {
        order_type: pick(random, &[OrderType::Limit, OrderType::Market]),
        price: maybe(random, decimal),
        post_only: random.bool(),
        time_in_force: maybe(random, |random| {
            pick(random, &[TimeInForce::Gtc, TimeInForce::Ioc, TimeInForce::Fok, TimeInForce::Rpi])
        }),
        reduce_only: random.bool(),
        max_slippage: maybe(random, decimal),
        trigger_price: rarely(random, decimal),
        trailing_distance: rarely(random, decimal),
        take_profit: rarely(random, decimal),
        stop_loss: rarely(random, decimal),
        quote_qty: rarely(random, decimal),
        self_trade_prevention: rarely(random, |_| SelfTradePrevention::CancelBoth),
        borrow: rarely(random, |_| ()).is_some(),
        trigger_direction: maybe(random, |random| pick(random, &[TriggerDirection::Rise, TriggerDirection::Fall])),
        position_index: maybe(random, |random| random.u8(..3)),
        ttl_ms: maybe(random, number),
        side: pick(random, &[Side::Buy, Side::Sell]),
        ..Place::limit(&name(random), &name(random), &name(random), Side::Buy, 0.into(), decimal(random))
    };
    // Only a stop has these.
    let is_stop = place.is_conditional();
    let of_stop = |random: &mut Rng| maybe(random, decimal).filter(|_| is_stop);
    let place = Place {
        trigger_by: of_stop(random).map(|_| TriggerBy::Mark),
        activation_price: of_stop(random),
        close_on_trigger: of_stop(random).is_some(),
        protective: of_stop(random).is_some(),
        ..place
    };
    let amend = |random: &mut Rng| {
        let wire = number(random);
        let sent = Time(number(random));
        let price = maybe(random, decimal);
        Box::new(SentAmend {
            wire,
            sent,
            price,
            size: decimal(random),
            total: decimal(random),
            trigger: of_stop(random),
        })
    };
    let venue_orders = (0..random.u8(..3)).map(|_| VenueOrder {
        reported: decimal(random),
        executed: decimal(random),
        reported_price: rarely(random, decimal),
        executed_price: rarely(random, decimal),
        fills: (0..random.u8(..3)).map(|_| name(random)).collect(),
        ..VenueOrder::new(number(random), Time(number(random)), maybe(random, name))
    });
    let venue_orders = venue_orders.collect();
    let ends = [OrderState::Filled, OrderState::Cancelled, OrderState::Rejected, OrderState::Expired].map(Phase::Final);
    StoredOrder {
        place: Cow::Owned(place.into()),
        venue_orders,
        price: maybe(random, decimal),
        phase: pick(random, &[&[Phase::Queued, Phase::Sent, Phase::Open][..], &ends].concat()),
        size: decimal(random),
        carried: decimal(random),
        amending: maybe(random, amend),
        lost_amend: maybe(random, amend),
        reason: maybe(random, name),
        error: maybe(random, samples::error),
        fills_pending: random.bool(),
        seq: number(random),
        shown: maybe(random, |random| {
            Shown(OrderState::Open, maybe(random, decimal), decimal(random), decimal(random))
        }),
        amend_queued: random.bool(),
        amended_trigger: of_stop(random),
        triggered: of_stop(random).is_some(),
        guards: of_stop(random).is_some(),
        parent: of_stop(random).map(|_| name(random)),
        carried_price: rarely(random, decimal),
        adjustments: Adjustments { agreed_qty: rarely(random, decimal), ..Adjustments::default() },
    }
}

/// The orders as JSON and the events as lines, or `None` if anything is damaged.
fn read(chunk: &[u8]) -> Option<Vec<serde_json::Value>> {
    let text = |bytes| std::str::from_utf8(bytes).ok();
    let read = |entry| match entry {
        Entry::Order(OrderEntry { key, done, names: [a, b, c], body }) => {
            Some(json!([key, done, text(a)?, read_order(text(b)?, text(c)?, body).ok()?]))
        }
        Entry::Event(event) => {
            Some(json!([text(event.strategy)?, event.at, String::from_utf8_lossy(&event.line().ok()?)]))
        }
    };
    entries(chunk).map(|entry| read(entry?.0)).collect()
}

#[test]
fn every_field_comes_back_and_garbled_bytes_cause_no_panic() {
    let random = &mut Rng::with_seed(1);
    for _ in 0..2000 {
        let order = order(random);
        let event = OrderEvent { strategy: None, ..samples::order_event(random) };
        let key = number(random);
        let done = maybe(random, number).map(Time);
        let mut chunk = Vec::new();
        write_order(&mut chunk, key, "a", done, &order);
        write_event(&mut chunk, "a", Time(7), &event);
        let line = to_line(&Event::Order(event));
        assert_eq!(
            read(&chunk).unwrap(),
            [json!([key, done, "a", order]), json!(["a", 7, String::from_utf8_lossy(&line)])]
        );
        assert!(read(&chunk[..chunk.len() - 1]).is_none());
        for _ in 0..5 {
            let at = random.usize(..chunk.len());
            chunk[at] = random.u8(..);
            read(&chunk);
        }
    }
}

/// The bytes of format 2. They must be readable by every later release.
#[test]
fn the_layout_is_pinned() {
    let order: StoredOrder<'_> = serde_json::from_value(json!({
        "strategy": "a",
        "place": {
            "account": "main", "market": "M", "client_order_id": "o", "side": "sell", "type": "limit", "price": "2490.5",
            "qty": "3", "post_only": true, "time_in_force": "fok", "max_slippage": "0.1", "trigger_price": "9",
            "trigger_direction": "fall", "position_index": 2, "ttl_ms": 500
        },
        "phase": "open", "price": "-2491", "size": "99999999999999999999.5", "carried": "4",
        "legs": [{"wire": 300, "sent": 5, "venue_id": "X", "reported": "2", "executed": "1", "fills": ["f"]}],
        "amending": {"wire": 6, "sent": 7, "price": "8", "size": "9", "total": "10"},
        "reason": "r", "error": {"code": "expired", "message": "m"}, "fills_pending": true, "seq": 11,
        "shown": ["cancelling", "12", "13", "14"]
    }))
    .unwrap();
    let mut chunk = Vec::new();
    // Format 2 packed a stop too.
    let names = ["a", "main", "o"].map(str::as_bytes);
    OrderEntry { key: 1, done: Some(Time(2)), names, body: &[PACKED] }
        .write_with(&mut chunk, |chunk| append(chunk, &OrderLayout::of(&order)));
    assert_eq!(read(&chunk).unwrap()[0][3], json!(order));
    let event = json!({
        "seq": 11, "account": "main", "market": "M", "client_order_id": "o", "state": "cancelling", "side": "sell",
        "price": "-2491", "qty": "100000000000000000003.5", "filled": "6", "venue_order_id": "X", "reason": "r",
        "error": {"code": "expired", "message": "m"}, "fills_pending": true
    });
    write_event(&mut chunk, "a", Time(3), &serde_json::from_value(event).unwrap());
    assert_eq!(
        hex::encode(chunk),
        "a10000000001000000000000000102000000000000000161046d61696e016f02014d01000101c9c20100030101020001010101000901\
         01010201f403020180bb1341fbfffff4ddb8ebe4353601ac020500000000000000010158000200010101660004010607000000000000\
         000100080009000a0001017201207b22636f6465223a2265787069726564222c226d657373616765223a226d227d010b010301000c00\
         0d000e53000000010b0300000000000000016102046d61696e014d016f03010180bb1341a38080f5ddb8ebe435360006010158010172\
         01207b22636f6465223a2265787069726564222c226d657373616765223a226d227d0001"
    );
}

/// postcard writes a variant as its place in the enum.
#[test]
fn the_order_of_the_variants_is_pinned() {
    use OrderState::*;
    let states = [Queued, Sent, Open, Cancelling, Unknown, Filled, Cancelled, Rejected, Expired];
    let lives = [TimeInForce::Gtc, TimeInForce::Ioc, TimeInForce::Fok, TimeInForce::Rpi];
    let sides = [Side::Buy, Side::Sell];
    let types = [OrderType::Limit, OrderType::Market];
    let mut bytes = Vec::new();
    append(&mut bytes, &states.each_ref().map(Stored::to_form));
    append(&mut bytes, &lives.each_ref().map(Stored::to_form));
    append(&mut bytes, &sides.each_ref().map(Stored::to_form));
    append(&mut bytes, &types.each_ref().map(Stored::to_form));
    append(&mut bytes, &[TriggerDirection::Rise.to_form(), TriggerDirection::Fall.to_form()]);
    assert_eq!(bytes, [0, 1, 2, 3, 4, 5, 6, 7, 8, 0, 1, 2, 3, 0, 1, 0, 1, 0, 1]);
}
