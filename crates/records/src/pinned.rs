//! The bytes that releases have stored. Every later release must read them, so no expected value here may change.

use std::borrow::Cow;

use bytes::Bytes;
use ordergate_base::time::Time;
use ordergate_protocol::{
    Decimal, Error, ErrorCode, OrderEvent, OrderState, OrderType, Place, SelfTradePrevention, Side, TimeInForce,
    TriggerBy, TriggerDirection,
};
use ordergate_venue::{Cover, HoldKind, Native, Placement};
use serde_json::{Value, json};

use crate::format::*;
use crate::*;

const FULL_ORDER: &str = concat!(
    r#"{"place":{"account":"main","market":"M","client_order_id":"o","side":"sell","type":"market","price":"1","#,
    r#""qty":"2","quote_qty":"3","post_only":true,"time_in_force":"ioc","reduce_only":true,"max_slippage":"4","#,
    r#""trigger_price":"5","trigger_direction":"fall","trigger_by":"mark","trailing_distance":"6","#,
    r#""activation_price":"7","close_on_trigger":true,"protective":true,"take_profit":"8","stop_loss":"9","#,
    r#""self_trade_prevention":"cancel_both","borrow":true,"position_index":2,"ttl_ms":500,"#,
    r#""native":{"fields":{"mmp":"true"},"broker":"b","covers":"whole"}},"#,
    r#""phase":{"final":"cancelled"},"price":"10","size":"11","#,
    r#""legs":[{"wire":1,"sent":2,"venue_id":"X","reported":"12","executed":"13","fills":["f"],"#,
    r#""reported_price":"14","executed_price":"15"}],"carried":"16","#,
    r#""amending":{"wire":3,"sent":4,"price":"17","size":"18","total":"19","trigger":"20"},"#,
    r#""lost_amend":{"wire":5,"sent":6,"price":null,"size":"21","total":"22"},"reason":"r","#,
    r#""error":{"code":"post_only","message":"m","retry_after_ms":7,"venue_code":"c","venue_message":"v"},"#,
    r#""fills_pending":true,"seq":8,"shown":["cancelling","23","24","25"],"amend_queued":true,"#,
    r#""amended_trigger":"26","triggered":true,"parent":"p","carried_price":"27","guards":true,"#,
    r#""adjustments":{"is_unflagged":true,"collar_percent":"28","grows_to":"29","agreed_qty":"30","adopted_ms":9}}"#,
);

fn some(number: i32) -> Option<Decimal> {
    Some(number.into())
}

fn full_order() -> StoredOrder<'static> {
    let place = Place {
        account: "main".into(),
        market: "M".into(),
        client_order_id: "o".into(),
        side: Side::Sell,
        order_type: OrderType::Market,
        price: some(1),
        qty: 2.into(),
        quote_qty: some(3),
        post_only: true,
        time_in_force: Some(TimeInForce::Ioc),
        reduce_only: true,
        max_slippage: some(4),
        trigger_price: some(5),
        trigger_direction: Some(TriggerDirection::Fall),
        trigger_by: Some(TriggerBy::Mark),
        trailing_distance: some(6),
        activation_price: some(7),
        close_on_trigger: true,
        protective: true,
        take_profit: some(8),
        stop_loss: some(9),
        self_trade_prevention: Some(SelfTradePrevention::CancelBoth),
        borrow: true,
        position_index: Some(2),
        ttl_ms: Some(500),
    };
    let native = Native {
        fields: [("mmp".into(), "true".into())].into(),
        broker: Some("b".into()),
        covers: Some(Cover::Whole),
        // These are not stored.
        amend_fields: [("x".into(), "1".into())].into(),
        tried_instead_of: Some("t".into()),
        must_not_open: true,
    };
    let venue_order = VenueOrder {
        reported: 12.into(),
        executed: 13.into(),
        fills: vec!["f".into()],
        reported_price: some(14),
        executed_price: some(15),
        ..VenueOrder::new(1, Time(2), Some("X".into()))
    };
    let amend =
        SentAmend { wire: 3, sent: Time(4), price: some(17), size: 18.into(), total: 19.into(), trigger: some(20) };
    let lost = SentAmend { wire: 5, sent: Time(6), price: None, size: 21.into(), total: 22.into(), trigger: None };
    let error = Error {
        code: ErrorCode::PostOnly,
        message: "m".into(),
        retry_after_ms: Some(7),
        venue_code: Some("c".into()),
        venue_message: Some("v".into()),
    };
    StoredOrder {
        place: Cow::Owned(Placement { place, native: Some(Box::new(native)) }),
        phase: Phase::Final(OrderState::Cancelled),
        price: some(10),
        size: 11.into(),
        venue_orders: vec![venue_order].into(),
        carried: 16.into(),
        amending: Some(Box::new(amend)),
        lost_amend: Some(Box::new(lost)),
        reason: Some("r".into()),
        error: Some(Box::new(error)),
        fills_pending: true,
        seq: 8,
        shown: Some(Shown(OrderState::Cancelling, some(23), 24.into(), 25.into())),
        amend_queued: true,
        amended_trigger: some(26),
        triggered: true,
        parent: Some("p".into()),
        carried_price: some(27),
        guards: true,
        adjustments: Adjustments {
            is_unflagged: true,
            collar_percent: some(28),
            grows_to: some(29),
            agreed_qty: some(30),
            adopted_ms: Some(9),
        },
    }
}

fn body_of(order: &StoredOrder<'_>) -> Vec<u8> {
    let mut chunk = Vec::new();
    write_order(&mut chunk, 1, "a", None, order);
    let Some(Some((Entry::Order(entry), _))) = entries(&chunk).next() else { panic!("it is no order") };
    entry.body.to_vec()
}

/// The body that results from reading this one and writing it again.
fn rewritten(body: &[u8]) -> Vec<u8> {
    body_of(&read_order("main", "o", body).unwrap())
}

#[test]
fn an_order_with_every_option_is_stored_as_this_json() {
    assert_eq!(String::from_utf8(body_of(&full_order())).unwrap(), FULL_ORDER);
    assert_eq!(String::from_utf8(rewritten(FULL_ORDER.as_bytes())).unwrap(), FULL_ORDER);
}

#[test]
fn options_that_are_not_set_are_left_out_of_the_json() {
    let json = concat!(
        r#"{"place":{"account":"main","market":"M","client_order_id":"o","side":"buy","type":"limit","#,
        r#""native":{"fields":{},"broker":null}},"phase":"queued","price":null,"size":"0","legs":[],"carried":"0","#,
        r#""amending":null,"lost_amend":null,"reason":null,"error":{"code":"halted","message":""},"#,
        r#""fills_pending":false,"seq":0,"shown":null,"amend_queued":false,"triggered":false}"#,
    );
    assert_eq!(String::from_utf8(rewritten(json.as_bytes())).unwrap(), json);
}

#[test]
fn every_variant_keeps_its_word_in_the_json() {
    let codes = "bad_json bad_request unknown_op too_large hello_required strategy_in_use forbidden too_many_clients \
        too_many_subscriptions queue_full replay_unavailable unknown_account unknown_market unknown_order \
        duplicate_order order_closed unsupported invalid_order expired banned create_banned venue_down halted \
        risk_limit heartbeat_missed bad_config journal_unavailable shutting_down rate_limited open_order_cap post_only \
        insufficient_funds venue_rejected outcome_unknown no_leader no_standby no_position conflict other";
    let fields = [
        ("/place/side", "buy sell"),
        ("/place/type", "limit market"),
        ("/place/time_in_force", "gtc ioc fok rpi"),
        ("/place/trigger_direction", "rise fall"),
        ("/place/trigger_by", "last mark index"),
        ("/place/self_trade_prevention", "cancel_maker cancel_taker cancel_both"),
        ("/place/native/covers", "whole part"),
        ("/phase", "queued sent open"),
        ("/phase/final", "filled cancelled rejected expired"),
        ("/shown/0", "queued sent open cancelling unknown filled cancelled rejected expired"),
        ("/error/code", codes),
    ];
    let read_back = |field: &str, word: &str| {
        let mut order: Value = serde_json::from_str(FULL_ORDER).unwrap();
        *order.pointer_mut(field).unwrap() = json!(word);
        let order: Value = serde_json::from_slice(&rewritten(order.to_string().as_bytes())).unwrap();
        order.pointer(field).unwrap().clone()
    };
    for (field, words) in fields {
        for word in words.split(' ') {
            assert_eq!(read_back(field, word), word);
        }
    }
    assert_eq!(read_back("/error/code", "of_a_later_release"), "other");
}

#[test]
fn a_plain_order_is_packed() {
    let order = serde_json::from_value(json!({
        "place": {
            "account": "main", "market": "M", "client_order_id": "o", "side": "sell", "type": "limit", "price": "0.5",
            "qty": "3", "time_in_force": "rpi"
        },
        "phase": {"final": "rejected"}, "price": "0.5", "size": "3", "legs": [], "seq": 9,
        "error": {"code": "banned", "message": "m"}, "shown": ["sent", null, "3", "0"], "amend_queued": true
    }));
    let packed = [
        &b"\x02"[..],
        b"\x01M\x01\x00\x01\x01\x05\x00\x03\x00\x01\x03\x00\x00\x00\x00\x00\x00",
        b"\x07\x01\x01\x05\x00\x03\x00\x00\x00\x00\x00\x00",
        b"\x01\x1f{\"code\":\"banned\",\"message\":\"m\"}",
        b"\x00\x09\x01\x01\x00\x00\x03\x00\x00\x01",
    ]
    .concat();
    assert_eq!(body_of(&order.unwrap()), packed);
    assert_eq!(rewritten(&packed), packed);
}

#[test]
fn an_event_is_packed_or_else_stored_as_its_line() {
    let body_of = |event: &OrderEvent| {
        let mut chunk = Vec::new();
        write_event(&mut chunk, "a", Time(3), event);
        let Some(Some((Entry::Event(entry), _))) = entries(&chunk).next() else { panic!("it is no event") };
        entry.body.to_vec()
    };
    let line = concat!(
        r#"{"event":"order","seq":1,"account":"main","market":"M","client_order_id":"o","state":"filled","#,
        r#""side":"sell","qty":"3","filled":"3","avg_price":"2"}"#,
        "\n"
    );
    let event: OrderEvent = serde_json::from_str(line).unwrap();
    assert_eq!(String::from_utf8(body_of(&event)).unwrap(), line);
    assert_eq!(
        body_of(&OrderEvent { avg_price: None, ..event }),
        b"\x02\x04main\x01M\x01o\x05\x01\x00\x00\x03\x00\x03\x00\x00\x00\x00\x00"
    );
}

#[test]
fn each_kind_of_record_has_these_bytes_in_the_log() {
    let position = || PositionRow { strategy: "s".into(), account: "a".into(), market: "M".into(), qty: "-1".into() };
    let hold = |kind| Record::Hold(HoldRow { budget: "b".into(), until: Time(1), kind });
    let order = OrderRow {
        key: 1,
        strategy: "s".into(),
        account: "a".into(),
        client_order_id: "o".into(),
        done: Some(Time(2)),
        body: "{}".into(),
    };
    let trade = TradeRow {
        account: "a".into(),
        number: 1,
        strategy: "s".into(),
        market: "M".into(),
        position_index: 2,
        change: "3".into(),
        price: Some("4".into()),
        time_ms: 5,
        is_close: true,
        venue_order_id: "X".into(),
        fill_id: "Y".into(),
    };
    let holding = HoldingRow { position: position(), position_index: 1, entry_price: Some("7".into()) };
    let records: &[(Record, &[u8])] = &[
        (Record::Order(order), b"\x00\x01\x01s\x01a\x01o\x01\x02\x02{}"),
        (Record::Event { seq: 1, strategy: "s".into(), at: Time(2), line: "{}".into() }, b"\x01\x01\x01s\x02\x02{}"),
        (Record::Spend(SpendRow { budget: "b".into(), at: Time(300), units: 2 }), b"\x02\x01b\xac\x02\x02"),
        (hold(HoldKind::Throttle), b"\x03\x01b\x01\x00"),
        (hold(HoldKind::CreateBan), b"\x03\x01b\x01\x01"),
        (hold(HoldKind::Ban), b"\x03\x01b\x01\x02"),
        (Record::Strategy(StrategyRow { name: "s".into(), uid: 9, cancel_on_disconnect: true }), b"\x04\x01s\x09\x01"),
        (Record::Position(position()), b"\x05\x01s\x01a\x01M\x02-1"),
        (Record::OldHalts(vec![(Some("a".into()), None)]), b"\x06\x01\x01\x01a\x00"),
        (Record::Memo { account: "a".into(), memo: "m".into() }, b"\x07\x01a\x01m"),
        (Record::Mark { last_seq: 1, last_id: 2, clean: true }, b"\x08\x01\x02\x01"),
        (Record::Prune { now: Time(2), cutoff: Time(1) }, b"\x09\x02\x01"),
        (Record::Entries(Bytes::from_static(b"xy")), b"\x0a\x02xy"),
        (Record::LegPosition(position(), 2), b"\x0b\x01s\x01a\x01M\x02-1\x02"),
        (Record::Checkpoint { account: "a".into(), body: "{}".into() }, b"\x0c\x01a\x02{}"),
        (Record::Alive { at: Time(1), strategies: vec!["s".into()] }, b"\x0d\x01\x01\x01s"),
        (Record::Halts(vec![[None, Some("s".into()), Some("M".into())]]), b"\x0e\x01\x00\x01\x01s\x01\x01M"),
        (Record::Holding(holding), b"\x0f\x01s\x01a\x01M\x02-1\x01\x01\x017"),
        (Record::Trade(trade), b"\x10\x01a\x01\x01s\x01M\x02\x013\x01\x014\x05\x01\x01X\x01Y"),
    ];
    let bytes_of = |record: &Record| postcard::to_extend(record, Vec::new()).unwrap();
    for (record, bytes) in records {
        assert_eq!(bytes_of(record), *bytes);
        assert_eq!(bytes_of(&postcard::from_bytes(bytes).unwrap()), *bytes);
    }
}
