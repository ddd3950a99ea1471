//! The Rust client, against a gateway whose journal has lost a fill that it told.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;

use ordergate::client::{Client, Message};
use ordergate::protocol::{Event, Hello};
use serde_json::{Value, json};

fn fill(seq: u64, id: &str) -> Value {
    json!({
        "event": "fill", "seq": seq, "account": "main", "market": "M", "client_order_id": "o", "fill_id": id,
        "side": "buy", "price": "1", "qty": "1",
    })
}

fn liquidation(seq: u64) -> Value {
    json!({
        "event": "position", "seq": seq, "account": "main", "market": "M", "cause": "liquidation", "change": "-1",
        "qty": "0", "fill_id": "forced",
    })
}

#[tokio::test]
async fn a_fill_that_is_told_again_after_a_reconnect_is_dropped_and_the_warning_is_passed_on() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("og.sock");
    let listener = UnixListener::bind(&path).unwrap();
    let connections = [
        (None, vec![fill(1, "a"), liquidation(2)]),
        (Some("the journal lacks event 2"), vec![fill(11, "a"), fill(12, "b"), liquidation(13)]),
        (None, vec![fill(14, "c")]),
    ];
    let gateway = std::thread::spawn(move || {
        connections.map(|(warning, events)| {
            let mut stream = listener.accept().unwrap().0;
            let mut hello = String::new();
            BufReader::new(&stream).read_line(&mut hello).unwrap();
            writeln!(stream, r#"{{"id":0,"ok":true,"last_seq":0,"warning":{}}}"#, json!(warning)).unwrap();
            events.iter().for_each(|event| writeln!(stream, "{event}").unwrap());
            serde_json::from_str::<Value>(&hello).unwrap()["since"].as_u64()
        })
    });
    let mut client = Client::connect(&path, Hello::new("a")).await.unwrap();
    let mut heard = Vec::new();
    while heard.last().is_none_or(|last| last != "c") {
        heard.push(match client.next().await.unwrap() {
            Message::Event(Event::Fill(fill)) => fill.fill_id.to_string(),
            Message::Event(Event::Position(moved)) => moved.fill_id.unwrap().to_string(),
            Message::Warning(warning) => warning,
            other => format!("{other:?}"),
        });
    }
    assert_eq!(heard, ["a", "forced", "Reconnected", "the journal lacks event 2", "b", "Reconnected", "c"]);
    assert_eq!(gateway.join().unwrap(), [None, Some(2), Some(13)]);
}
