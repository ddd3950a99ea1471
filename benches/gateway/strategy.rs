//! A strategy's end of the socket.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use crate::mirror::field;

pub struct Line {
    pub reader: BufReader<UnixStream>,
    text: String,
    /// Otherwise the client order ids are UUIDs.
    pub ascending_ids: bool,
}

pub fn uuid() -> String {
    let hex = format!("{:032x}", fastrand::u128(..));
    format!("{}-{}-4{}-8{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
}

pub fn place(market: &str, id: impl std::fmt::Display, more: &str) -> String {
    place_with(market, id, &format!(r#""side":"buy","price":"2490","qty":"1","ttl_ms":600000{more}"#))
}

/// Like [`place`], with these fields in the place of its side, price, size and ttl.
pub fn place_with(market: &str, id: impl std::fmt::Display, terms: &str) -> String {
    format!(r#"{{"id":1,"op":"place","account":"main","market":"{market}","client_order_id":"{id}",{terms}}}"#)
}

pub fn cancel(id: impl std::fmt::Display) -> String {
    format!(r#"{{"id":2,"op":"cancel","account":"main","client_order_id":"{id}"}}"#)
}

pub const OPEN: &str = r#""state":"open""#;
pub const CANCELLED: &str = r#""state":"cancelled""#;

fn is_final(line: &str) -> bool {
    assert!(!line.is_empty(), "the connection ended");
    [CANCELLED, r#""state":"rejected""#, r#""state":"filled""#, r#""state":"expired""#]
        .iter()
        .any(|state| line.contains(state))
        && line.starts_with(r#"{"event":"order""#)
}

impl Line {
    pub fn new(stream: UnixStream) -> Line {
        Line { reader: BufReader::with_capacity(1 << 16, stream), text: String::new(), ascending_ids: false }
    }

    fn id(&self, number: u64) -> String {
        if self.ascending_ids { number.to_string() } else { uuid() }
    }

    pub fn send(&mut self, line: &str) {
        self.reader.get_mut().write_all(format!("{line}\n").as_bytes()).unwrap();
    }

    /// Empty once the other end has gone.
    pub fn next(&mut self) -> &str {
        self.text.clear();
        let _ = self.reader.read_line(&mut self.text);
        assert!(!self.text.starts_with(r#"{"id":1,"ok":false"#), "{}", self.text);
        &self.text
    }

    pub fn until(&mut self, mark: &str) {
        while !self.next().contains(mark) {
            assert!(!self.text.is_empty(), "the connection ended");
        }
    }

    pub fn subscribe(&mut self, market: &str, channel: &str) {
        self.send(&format!(
            r#"{{"id":1,"op":"subscribe","account":"main","market":"{market}","channel":"{channel}"}}"#
        ));
        self.until("\"ok\":true");
    }

    pub fn rest(&mut self, market: &str, ids: std::ops::Range<u64>) {
        for chunk in ids.collect::<Vec<_>>().chunks(100) {
            self.send(&chunk.iter().map(|id| place(market, id, "")).collect::<Vec<_>>().join("\n"));
            chunk.iter().for_each(|_| self.until(OPEN));
        }
    }

    /// A few at a time, so that they do not add up to a sweep.
    pub fn cancel_each(&mut self, ids: &[String]) {
        for chunk in ids.chunks(25) {
            self.send(&chunk.iter().map(cancel).collect::<Vec<_>>().join("\n"));
            chunk.iter().for_each(|_| self.until(CANCELLED));
        }
    }

    /// Places these orders, `window` at a time, and cancels each as soon as it is open. It ends early with its gateway.
    pub fn churn(&mut self, markets: &[String], ids: std::ops::Range<u64>, window: usize, more: &str) {
        self.churn_with(ids, window, |number, id| place(&markets[number as usize % markets.len()], id, more));
    }

    /// `write` gives the place for a number and its id.
    pub fn churn_with(&mut self, mut ids: std::ops::Range<u64>, window: usize, write: impl Fn(u64, String) -> String) {
        let mut live = 0;
        let mut out = String::new();
        loop {
            for id in ids.by_ref().take(window - live) {
                out = out + &write(id, self.id(id)) + "\n";
                live += 1;
            }
            if self.reader.buffer().is_empty()
                && self.reader.get_mut().write_all(std::mem::take(&mut out).as_bytes()).is_err()
                || live == 0
            {
                return;
            }
            match self.next() {
                "" => return,
                line if line.contains(OPEN) => out = out + &cancel(field(line, "client_order_id")) + "\n",
                line if is_final(line) => live -= 1,
                _ => {}
            }
        }
    }
}
