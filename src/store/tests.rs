use std::fs;

use super::*;
use crate::engine::{History, OrderRow};
use crate::time::Time;

fn event(seq: u64) -> Record {
    Record::Event {
        seq,
        strategy: ["a", "b"][seq as usize % 2].into(),
        at: Time(seq),
        line: format!("{{\"seq\":{seq},\"pad\":\"{:500}\"}}\n", "").into(),
    }
}

fn order(key: u64, body: &str) -> Record {
    Record::Order(OrderRow {
        key,
        strategy: "a".into(),
        account: "main".into(),
        client_order_id: key.to_string().into(),
        done: Some(Time(1)),
        body: body.into(),
    })
}

fn seqs(store: &Store, strategy: &str) -> Vec<u64> {
    let mut seqs = Vec::new();
    loop {
        match store.events(strategy, seqs.last().copied().unwrap_or(0), 7).unwrap() {
            page if page.is_empty() => return seqs,
            page => seqs.extend(page.into_iter().map(|(seq, _)| seq)),
        }
    }
}

/// A folder as `kill -9` leaves it, with three batches in the log and none in SQLite.
fn crashed() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    drop(Store::open(folder.path()).unwrap());
    let mut log = log::Writer::new(folder.path(), 0);
    (1..=3).for_each(|n| log.append(&[event(n * 2), order(n, "{}")]).unwrap());
    folder
}

#[test]
fn what_is_committed_is_seen_at_once_and_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    // More than two files of the log.
    for seq in 1..=40_000 {
        store.commit(&mut vec![event(seq), order(seq % 100, &seq.to_string())]).unwrap();
        assert_eq!(store.order("a", "main", &(seq % 100).to_string()), Ok(Some(seq.to_string())));
    }
    for _ in 0..2 {
        assert!(seqs(&store, "a").into_iter().eq((2..=40_000).step_by(2)) && store.span("b") == Ok((39_999, 0)));
        drop(store);
        assert!(log::segments(folder.path()).unwrap().is_empty());
        store = Store::open(folder.path()).unwrap();
    }
    assert_eq!(store.order("a", "main", "99"), Ok(Some("39999".into())));
}

#[test]
fn a_log_that_is_cut_or_garbled_anywhere_gives_back_its_whole_batches() {
    let whole = fs::read(crashed().path().join("journal.1.log")).unwrap();
    for at in (0..=whole.len()).rev().step_by(97) {
        let mut garbled = whole.clone();
        garbled.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 0x40);
        for bytes in [&whole[..at], &garbled] {
            let folder = crashed();
            fs::write(folder.path().join("journal.1.log"), bytes).unwrap();
            let mut store = Store::open(folder.path()).unwrap();
            store.commit(&mut vec![event(8)]).unwrap();
            assert_eq!(seqs(&store, "a"), [&[2, 4, 6][..at * 3 / whole.len()], &[8]].concat(), "at {at}");
        }
    }
}

#[test]
fn history_includes_what_only_the_log_has() {
    let mut seen = Vec::new();
    let visit = |_: &str, at: Time, _: &str| {
        seen.push(at.0);
        true
    };
    scan(crashed().path(), Time(3), visit).unwrap();
    assert_eq!(seen, [4, 6]);
}

/// The bytes of format 1. They must be readable by every later release.
#[test]
fn the_logs_layout_is_pinned() {
    let folder = tempfile::tempdir().unwrap();
    let spend = Record::Spend(crate::engine::SpendRow { budget: "b".into(), at: Time(2), units: 3 });
    log::Writer::new(folder.path(), 0)
        .append(&[order(1, "{}"), spend, Record::Mark { last_seq: 4, last_id: 5, clean: true }])
        .unwrap();
    assert_eq!(
        hex::encode(fs::read(folder.path().join("journal.1.log")).unwrap()),
        "220000002d61325701000000000000000300010161046d61696e01310101027b7d020162020308040501"
    );
}
