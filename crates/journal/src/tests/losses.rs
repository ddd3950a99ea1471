//! Backups, journals that have been replaced, and the room that is kept for a full disk.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::*;

fn mark(last_id: u64) -> Record {
    Record::Mark { last_seq: 0, last_id, clean: true }
}

/// A gateway uses the journal, records the requests up to `last_id`, and stops.
fn run_until(folder: &Path, last_id: u64) {
    let mut store = Store::open(folder).unwrap();
    store.commit(&mut vec![mark(last_id)]).unwrap();
    store.bear_witness(last_id);
}

fn loss(folder: &Path) -> Option<&'static str> {
    let mut store = Store::open(folder).unwrap();
    let saved = store.load(Time(9)).unwrap();
    store.loss(&saved, Origin::ThisHost)
}

#[test]
fn a_journal_that_is_older_or_missing_is_noticed() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, journal) = (folder.path(), folder.path().join(FILE));
    run_until(folder, 10);
    let older = fs::read(&journal).unwrap();
    run_until(folder, 20);
    assert_eq!(loss(folder), None);
    fs::write(&journal, older).unwrap();
    assert!(loss(folder).unwrap().contains("older"));
    fs::remove_file(&journal).unwrap();
    // The first of these starts makes a new one, and dies before it has recorded its doubt.
    assert_eq!([loss(folder), loss(folder)], [Some("the journal is missing"); 2]);
}

#[test]
fn a_backup_beside_a_writer_has_all_that_was_committed_and_no_gap() {
    let folder = tempfile::tempdir().unwrap();
    let backups = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("instance"), "abcd").unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    (1..=100).for_each(|seq| store.commit(&mut vec![event(seq * 2)]).unwrap());
    let is_done = AtomicBool::new(false);
    let names = ["1", "2", "3"];
    std::thread::scope(|scope| {
        let is_done = &is_done;
        scope.spawn(move || {
            for seq in (101..40_000).take_while(|_| !is_done.load(Relaxed)) {
                store.commit(&mut vec![event(seq * 2)]).unwrap();
            }
        });
        let made = names.map(|name| back_up(folder.path(), &backups.path().join(name)));
        is_done.store(true, Relaxed);
        made.into_iter().for_each(Result::unwrap);
    });
    for name in names {
        let mut backup = Store::open(&backups.path().join(name)).unwrap();
        let seqs = seqs(&backup, "a");
        assert!(seqs.len() >= 100 && seqs.iter().zip(1..).all(|(seq, count)| *seq == count * 2));
        assert!(backup.load(Time(9)).unwrap().checkpoint(&BACKUP).is_some());
    }
}

#[test]
fn a_snapshot_has_what_only_the_log_has_and_writes_nothing() {
    let folder = crashed();
    let held = PositionRow { strategy: "a".into(), account: "main".into(), market: "M".into(), qty: "2".into() };
    log::Writer::new(folder.path(), 3).append(&[Record::LegPosition(held, 0)]).unwrap();
    let before = fs::read(folder.path().join(FILE)).unwrap();
    let mut copy = Store::of_memory(snapshot::read(folder.path()).unwrap(), Source::Memory).unwrap();
    assert_eq!(copy.load(Time(9)).unwrap().positions[0].position.qty, "2");
    assert!(fs::read(folder.path().join(FILE)).unwrap() == before && log::segments(folder.path()).unwrap().len() == 2);
}

#[test]
fn what_is_recorded_in_the_spare_room_is_read_after_a_crash() {
    let folder = tempfile::tempdir().unwrap();
    drop(Store::open(folder.path()).unwrap());
    let mut log = log::Writer::new(folder.path(), 0);
    log.spare.keep().unwrap();
    log.append(&[event(2)]).unwrap();
    log.use_spare().unwrap();
    [4, 6].into_iter().for_each(|seq| log.append(&[event(seq)]).unwrap());
    assert!(!folder.path().join("journal.spare").exists());

    let mut store = Store::open(folder.path()).unwrap();
    store.commit(&mut vec![event(8)]).unwrap();
    assert_eq!(seqs(&store, "a"), [2, 4, 6, 8]);
    assert!(folder.path().join("journal.spare").exists());
}
