mod ids;
mod losses;

use std::fs;

use ordergate_base::time::Time;
use ordergate_records::{BACKUP, History, HoldRow, OrderRow, PositionRow, Span, SpendRow, StrategyRow};

use super::*;

fn event(seq: u64) -> Record {
    Record::Entries(old_event(seq).entries().unwrap())
}

fn order(key: u64, body: &str) -> Record {
    Record::Entries(old_order(key, Some(Time(1)), body).entries().unwrap())
}

fn old_event(seq: u64) -> Record {
    Record::Event {
        seq,
        strategy: ["a", "b"][seq as usize % 2].into(),
        at: Time(seq),
        line: format!("{{\"seq\":{seq},\"pad\":\"{:500}\"}}\n", "").into(),
    }
}

fn old_order(key: u64, done: Option<Time>, body: &str) -> Record {
    Record::Order(OrderRow {
        key,
        strategy: "a".into(),
        account: "main".into(),
        client_order_id: key.to_string().into(),
        done,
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
        assert_eq!(store.order(["a", "main", &(seq % 100).to_string()]), Ok(Some(seq.to_string().into())));
    }
    for _ in 0..2 {
        assert!(
            seqs(&store, "a").into_iter().eq((2..=40_000).step_by(2))
                && store.span("b") == Ok(Span { last: 39_999, ..Span::default() })
        );
        drop(store);
        assert!(log::segments(folder.path()).unwrap().is_empty());
        store = Store::open(folder.path()).unwrap();
    }
    assert_eq!(store.order(["a", "main", "99"]), Ok(Some("39999".into())));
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

/// The bytes of formats 1 and 2. They must be readable by every later release.
#[test]
fn the_logs_layout_is_pinned() {
    let folder = tempfile::tempdir().unwrap();
    let spend = Record::Spend(SpendRow { budget: "b".into(), at: Time(2), units: 3 });
    log::Writer::new(folder.path(), 0)
        .append(&[old_order(1, Some(Time(1)), "{}"), spend, Record::Mark { last_seq: 4, last_id: 5, clean: true }])
        .unwrap();
    assert_eq!(
        hex::encode(fs::read(folder.path().join("journal.1.log")).unwrap()),
        "220000002d61325701000000000000000300010161046d61696e01310101027b7d020162020308040501"
    );
    assert_eq!(postcard::to_allocvec(&Record::Entries("ab".into())).unwrap(), b"\x0a\x02ab");
}

fn body(store: &Store, id: &str) -> Option<String> {
    store.order(["a", "main", id]).unwrap().map(|body| String::from_utf8(body).unwrap())
}

fn history(folder: &Path) -> Vec<u64> {
    let mut times = Vec::new();
    let visit = |_: &str, at: Time, _: &str| {
        times.push(at.0);
        true
    };
    scan(folder, Time(0), visit).unwrap();
    times
}

#[test]
fn a_journal_of_format_1_opens_whole_and_is_pruned_in_turn() {
    let folder = tempfile::tempdir().unwrap();
    let rows = "PRAGMA user_version = 1;
        INSERT INTO orders VALUES (1, 'a', 'main', '1', 1, 'done'), (2, 'a', 'main', '2', NULL, 'open'), (3, 'a', 'main', 'é3', NULL, 'rests');
        INSERT INTO events VALUES (4, 'a', 4, '2 2 {}\n4 4 {}\n')";
    Connection::open(folder.path().join(FILE)).unwrap().execute_batch(&[schema::MIGRATIONS[0], rows].concat()).unwrap();
    let left = [old_event(6), old_order(2, Some(Time(6)), "ended"), old_order(5, None, "sent")];
    log::Writer::new(folder.path(), 0).append(&left).unwrap();
    assert_eq!(history(folder.path()), [2, 4, 6]);

    let mut store = Store::open(folder.path()).unwrap();
    let saved = store.load(Time(9)).unwrap();
    let live: Vec<_> = saved.orders.iter().map(|order| (order.key, &*order.client_order_id, &order.body[..])).collect();
    assert_eq!((live, saved.last_seq, saved.last_id), (vec![(3, "é3", &b"rests"[..]), (5, "5", b"sent")], 6, 5));
    let bodies = |store: &Store| ["0", "1", "2", "é3", "5"].map(|id| body(store, id).unwrap_or_default());
    assert_eq!(bodies(&store), ["", "done", "ended", "rests", "sent"]);
    store.commit(&mut vec![event(8), Record::Prune { now: Time(0), cutoff: Time(0) }]).unwrap();
    assert_eq!(bodies(&store), ["", "done", "ended", "rests", "sent"]);
    assert_eq!((seqs(&store, "a"), history(folder.path())), (vec![2, 4, 6, 8], vec![2, 4, 6, 8]));

    drop(store);
    let db = Connection::open(folder.path().join(FILE)).unwrap();
    for (cutoff, events, pruned, ended) in [(5, &[6, 8][..], 4, "ended"), (7, &[8], 6, "")] {
        write::prune(&db, write::Pruning { now: Time(cutoff), cutoff: Time(cutoff) }).unwrap();
        let mut store = Store::open(folder.path()).unwrap();
        store.load(Time(9)).unwrap();
        assert_eq!((&seqs(&store, "a")[..], store.span("a")), (events, Ok(Span { last: 8, pruned, forgotten: 0 })));
        assert_eq!(bodies(&store), ["", "", ended, "rests", "sent"]);
    }
}

/// Ids that were free when they were looked up must be found once only SQLite has them.
#[test]
fn an_id_is_still_known_when_memory_has_let_it_go() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    for key in 1..=200 {
        assert_eq!(body(&store, &key.to_string()), None);
        store.commit(&mut vec![order(key, "first")]).unwrap();
    }
    store.commit(&mut vec![order(7, "late fill")]).unwrap();
    let start = std::time::Instant::now();
    while store.front.as_ref().unwrap().chunk_with(index::table::GENERATION + 200).is_some() {
        assert!(body(&store, "7").unwrap() == "late fill" && start.elapsed() < secs(60));
        store.commit(&mut Vec::new()).unwrap();
        std::thread::sleep(ms(1));
    }
    assert!(
        (1..=200).all(|key| body(&store, &key.to_string()).unwrap() == if key == 7 { "late fill" } else { "first" })
    );
    assert_eq!(body(&store, "201"), None);
}

#[test]
fn an_order_that_ends_twice_is_kept_until_its_later_end_is_pruned() {
    let mut store = Store::in_memory();
    let mut commit = |record| {
        store.commit(&mut vec![record]).unwrap();
        let live = store.load(Time(9)).unwrap().orders.len();
        (body(&store, "1"), live)
    };
    let prune = |cutoff| Record::Prune { now: Time(cutoff), cutoff: Time(cutoff) };
    assert_eq!(commit(old_order(1, Some(Time(1)), "first")), (Some("first".into()), 0));
    assert_eq!(commit(old_order(1, None, "owed")), (Some("owed".into()), 1));
    assert_eq!(commit(old_order(1, Some(Time(3)), "second")), (Some("second".into()), 0));
    assert_eq!(commit(prune(2)), (Some("second".into()), 0));
    assert_eq!(commit(prune(4)), (None, 0));
}

#[test]
fn a_journal_of_format_2_keeps_its_positions_and_strategies() {
    let folder = tempfile::tempdir().unwrap();
    let rows = "PRAGMA user_version = 2;
        INSERT INTO positions VALUES ('a', 'main', 'M', '-3'), ('a', 'main', 'flat', '0'), ('b', 'main', 'M', '1');
        INSERT INTO strategies VALUES ('a', 1000, 0, 7);
        INSERT INTO live VALUES (1, 'a', 'main', 'o', x'00')";
    let statements = [schema::MIGRATIONS[0], schema::MIGRATIONS[1], rows].concat();
    Connection::open(folder.path().join(FILE)).unwrap().execute_batch(&statements).unwrap();
    let row = PositionRow { strategy: "b".into(), account: "main".into(), market: "M".into(), qty: "2".into() };
    log::Writer::new(folder.path(), 0).append(&[Record::Position(row)]).unwrap();

    let mut store = Store::open(folder.path()).unwrap();
    let saved = store.load(Time(9)).unwrap();
    let positions: Vec<_> =
        saved.positions.iter().map(|row| (&*row.position.strategy, &*row.position.qty, row.position_index)).collect();
    assert_eq!(positions, [("a", "-3", 0), ("b", "2", 0)]);
    assert_eq!((saved.strategies[0].uid, saved.strategies[0].cancel_on_disconnect), (1000, false));
    assert_eq!(store.span("a").unwrap().pruned, 7);
}

#[test]
fn a_journal_of_format_4_keeps_its_halts_in_sqlite_and_in_the_log() {
    let halts_after = |records: &[Record]| {
        let folder = tempfile::tempdir().unwrap();
        let rows = "PRAGMA user_version = 4; INSERT INTO halts VALUES ('main', '')";
        let statements = schema::MIGRATIONS[..4].concat() + rows;
        Connection::open(folder.path().join(FILE)).unwrap().execute_batch(&statements).unwrap();
        log::Writer::new(folder.path(), 0).append(records).unwrap();
        serde_json::json!(Store::open(folder.path()).unwrap().load(Time(9)).unwrap().halts).to_string()
    };
    assert_eq!(halts_after(&[event(2)]), r#"[{"account":"main"}]"#);
    assert_eq!(halts_after(&[Record::OldHalts(vec![(None, Some("a".into()))])]), r#"[{"strategy":"a"}]"#);
}

#[test]
fn a_strategy_with_nothing_left_is_forgotten() {
    let mut store = Store::in_memory();
    let row = |name: &str| Record::Strategy(StrategyRow { name: name.into(), uid: 1, cancel_on_disconnect: true });
    let held = PositionRow { strategy: "holder".into(), account: "main".into(), market: "M".into(), qty: "1".into() };
    store.commit(&mut vec![row("a"), row("holder"), row("idle"), event(4), Record::LegPosition(held, 1)]).unwrap();
    let mut names_after = |now: u64| {
        let alive = Record::Alive { at: Time(now), strategies: vec!["idle".into()] };
        store.commit(&mut vec![alive, Record::Prune { now: Time(now), cutoff: Time(now - 10) }]).unwrap();
        let names = "SELECT group_concat(name, ' ') FROM (SELECT name FROM strategies ORDER BY name)";
        store.db.query_one(names, [], |row| row.get::<_, String>(0)).unwrap()
    };
    assert_eq!([20, 29, 31].map(&mut names_after), ["a holder idle", "a holder idle", "holder idle"]);
    assert_eq!(store.span("a"), Ok(Span { last: 0, pruned: 0, forgotten: 4 }));
}

#[test]
fn a_clock_that_went_back_makes_no_ban_longer() {
    let mut store = Store::in_memory();
    let hold = HoldRow { budget: "b".into(), until: Time(1060), kind: ordergate_venue::HoldKind::Ban };
    store.commit(&mut vec![Record::Alive { at: Time(1000), strategies: Vec::new() }, Record::Hold(hold)]).unwrap();
    assert_eq!([200, 230].map(|now| store.load(Time(now)).unwrap().holds[0].until), [Time(260); 2]);
}
