use ordergate_protocol::Place;
use serde_json::value::RawValue;

use super::*;
use crate::testing::{mutate, rounds};

const PLACE: &str = r#"{"id":2,"op":"place","account":"main","market":"ETH-USDT","client_order_id":"q","side":"buy","price":"2500.25","qty":"3"}"#;

fn place(line: &str) -> Place {
    match parse(line.as_bytes()).unwrap().request {
        Ok(Request::Place(place)) => place,
        other => panic!("{other:?}"),
    }
}

#[test]
fn what_people_send_works() {
    for line in [
        format!("\u{feff}{PLACE}\r\n"),
        PLACE.replace("buy", "BUY"),
        PLACE.replace(r#""3""#, "3.000"),
        PLACE.replace(r#""2500.25""#, "2.50025e3"),
        PLACE.replace('}', r#","post_only":null,"type":"Limit"}"#),
    ] {
        assert_eq!(place(&line), place(PLACE), "{line}");
    }
    assert_eq!(place(&PLACE.replace(r#""3""#, "1e-5")).qty.to_string(), "0.00001");
    assert!(parse(b" \r\n").is_none());
}

#[test]
fn each_error_names_its_cause_and_keeps_the_id() {
    let deep = format!(r#"{{"id":2,"op":"request","body":{}1{}}}"#, "[".repeat(30_000), "]".repeat(30_000));
    let with = |fields: &str| PLACE.replace('}', &format!(",{fields}}}"));
    for (line, code, cause) in [
        (PLACE.replace('}', ""), ErrorCode::BadJson, "EOF"),
        (PLACE.replace('}', r#","qty":"4"}"#), ErrorCode::BadJson, "twice"),
        (PLACE.replace("place", "plaice"), ErrorCode::UnknownOp, "plaice"),
        (PLACE.replace("price", "prise"), ErrorCode::BadRequest, "prise"),
        (PLACE.replace('}', r#","postonly":true}"#), ErrorCode::BadRequest, "postonly"),
        (PLACE.replace('}', r#","post_only":"false"}"#), ErrorCode::BadRequest, "post_only"),
        (PLACE.replace(r#""side":"buy","#, ""), ErrorCode::BadRequest, "side"),
        (PLACE.replace(r#""3""#, "0"), ErrorCode::BadRequest, "qty"),
        (PLACE.replace(r#""3""#, "-1"), ErrorCode::BadRequest, "qty"),
        (PLACE.replace(r#""3""#, "1e400"), ErrorCode::BadRequest, "too large"),
        (PLACE.replace(r#""q""#, r#""a\nb""#), ErrorCode::BadRequest, "client_order_id"),
        (PLACE.replace('}', r#","ttl_ms":99999999999999999999}"#), ErrorCode::BadRequest, "ttl_ms"),
        (PLACE.replace(r#","qty":"3""#, ""), ErrorCode::BadRequest, "qty"),
        (with(r#""quote_qty":"5""#), ErrorCode::BadRequest, "market buy"),
        (with(r#""protective":true"#), ErrorCode::BadRequest, "protective"),
        (with(r#""close_on_trigger":true"#), ErrorCode::BadRequest, "close_on_trigger"),
        (with(r#""trigger_by":"mark""#), ErrorCode::BadRequest, "trigger_by"),
        (with(r#""trailing_distance":"5""#), ErrorCode::BadRequest, "market order"),
        (with(r#""activation_price":"5""#), ErrorCode::BadRequest, "trailing_distance"),
        (with(r#""stop_loss":"2600""#), ErrorCode::BadRequest, "under its price"),
        (with(r#""take_profit":"2400""#), ErrorCode::BadRequest, "under its price"),
        (with(r#""stop_loss":"2400","reduce_only":true"#), ErrorCode::BadRequest, "open a position"),
        (with(r#""self_trade_prevention":"none""#), ErrorCode::BadRequest, "cancel_maker"),
        (deep, ErrorCode::TooLarge, "nested"),
    ] {
        let parsed = parse(line.as_bytes()).unwrap();
        let error = parsed.request.unwrap_err();
        assert!(parsed.id == Some(2.into()) && error.code == code && error.message.contains(cause), "{cause}: {error}");
    }
    let parsed = parse(b"{\"id\":2,\"op\":\"\xff\"}").unwrap();
    assert!(parsed.id == Some(2.into()) && parsed.request.unwrap_err().message.contains("UTF-8"));
}

#[test]
fn mutated_lines_are_refused_or_mean_what_they_say() {
    let samples = [
        PLACE,
        r#"{"id":"a","op":"hello","strategy":"mm","cancel_on_disconnect":false,"since":7}"#,
        r#"{"id":3,"op":"amend","account":"main","client_order_id":"q","price":2501.5,"ttl_ms":5}"#,
        r#"{"op":"place","account":"a","market":"m","client_order_id":"q","side":"buy","type":"market","quote_qty":"5","borrow":true}"#,
        r#"{"op":"place","account":"a","market":"m","client_order_id":"q","side":"buy","price":5,"qty":1,"stop_loss":4,"trigger_by":"mark"}"#,
        r#"{"id":9,"op":"request","account":"main","method":"POST","path":"/a","query":{"x":1},"body":{"y":[1]}}"#,
    ];
    let mut random = fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for round in 0..rounds(100_000) {
        let line = mutate(&mut random, samples[round % samples.len()]);
        let Some(parsed) = parse(&line) else { continue };
        let reply = match parsed.request {
            Ok(request) => {
                accepted += 1;
                let again = parse(&ordergate_protocol::to_line(&request)).unwrap().request.unwrap();
                assert!(matches!(request, Request::Rest(_)) || again == request, "{request:?}");
                ordergate_protocol::Reply::ok()
            }
            Err(error) => error.into(),
        };
        let reply = reply.to_line(parsed.id.as_ref());
        assert!(
            serde_json::from_slice::<&RawValue>(&reply).is_ok() && !reply[..reply.len() - 1].contains(&b'\n'),
            "{reply:?}"
        );
    }
    assert!(accepted > 100);
}

#[test]
fn the_ops_that_an_error_lists_are_those_of_the_schema() {
    let published = include_str!("../../../../../docs/protocol.schema.json");
    let schema: serde_json::Value = serde_json::from_str(published).unwrap();
    let of_schema = schema["$defs"]["Request"]["oneOf"]
        .as_array()
        .unwrap()
        .iter()
        .map(|op| op["properties"]["op"]["const"].as_str().unwrap());
    assert_eq!(of_schema.collect::<std::collections::BTreeSet<_>>(), OPS.into());
}
