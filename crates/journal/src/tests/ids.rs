//! Every id that has ended stays known until it is pruned, however many there are.

use super::*;
use crate::index::table::GENERATION;

/// Ends the orders with these keys, each at the time of its key.
fn end(store: &mut Store, keys: std::ops::Range<u64>, body: &str) {
    for keys in keys.collect::<Vec<_>>().chunks(1000) {
        let entries = keys.iter().flat_map(|key| old_order(*key, Some(Time(*key)), body).entries().unwrap());
        store.commit(&mut vec![Record::Entries(entries.collect())]).unwrap();
    }
}

fn prune(store: &mut Store, cutoff: u64) {
    // The second time, memory lets go of what the first has removed.
    for _ in 0..2 {
        store.commit(&mut vec![Record::Prune { now: Time(cutoff), cutoff: Time(cutoff) }]).unwrap();
    }
}

fn is_suspected(store: &Store, id: u64) -> bool {
    store.finder.index.suspects(name::hash(&name::order_name([b"a", b"main", id.to_string().as_bytes()]))).is_some()
}

fn rows(store: &Store, table: &str) -> u64 {
    store.db.query_one(&format!("SELECT count(*) FROM {table}"), [], |row| uint(row, 0)).unwrap()
}

/// Some of the keys, with those at the ends of each generation.
fn sample(keys: std::ops::Range<u64>) -> impl Iterator<Item = u64> {
    keys.filter(|key| key % 997 == 0 || (key + 2) % GENERATION < 4)
}

fn await_filter(store: &Store) {
    let start = std::time::Instant::now();
    while (0..20).all(|more| is_suspected(store, u64::MAX - more)) {
        assert!(start.elapsed() < secs(60));
        std::thread::sleep(ms(1));
    }
}

#[test]
fn ids_of_several_generations_are_known_across_a_restart() {
    const COUNT: u64 = 2 * GENERATION + 500;
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    end(&mut store, 0..COUNT, "first");
    end(&mut store, 997..998, "late fill");
    let assert_known = |store: &Store| {
        for key in sample(0..COUNT) {
            assert_eq!(body(store, &key.to_string()).unwrap(), if key == 997 { "late fill" } else { "first" }, "{key}");
        }
        assert!((COUNT..COUNT + 50).all(|key| body(store, &key.to_string()).is_none()));
    };
    assert_known(&store);
    drop(store);

    let mut store = Store::open(folder.path()).unwrap();
    await_filter(&store);
    assert_known(&store);
    let suspected = (COUNT..COUNT + 100_000).filter(|key| is_suspected(&store, *key)).count();
    assert!(suspected < 200, "{suspected} of 100,000 new ids need a lookup");

    // As it is until the filter has been filled.
    store.finder = Finder::new(Index::open(&store.db).unwrap().0);
    assert_known(&store);
}

#[test]
fn a_generation_goes_with_its_last_order_and_no_sooner() {
    let mut store = Store::in_memory();
    end(&mut store, 0..2 * GENERATION + 5000, "{}");
    for (cutoff, generations) in [(0, 2), (GENERATION - 1, 2), (GENERATION + 1000, 1), (2 * GENERATION + 1000, 0)] {
        prune(&mut store, cutoff);
        assert_eq!(rows(&store, "id_buckets"), generations * 1024);
        assert!(sample(cutoff..2 * GENERATION + 5000).all(|key| body(&store, &key.to_string()).is_some()), "{cutoff}");
        assert!(sample(0..cutoff.saturating_sub(2000)).all(|key| body(&store, &key.to_string()).is_none()), "{cutoff}");
    }
    assert!((0..1000).filter(|key| is_suspected(&store, *key)).count() < 10, "the old filters are still there");
}

#[test]
fn damage_never_makes_an_id_free() {
    let whole = tempfile::tempdir().unwrap();
    end(&mut Store::open(whole.path()).unwrap(), 0..GENERATION + 500, "{}");
    for (damage, id) in [
        ("DELETE FROM ended", 7),
        ("DELETE FROM ended WHERE run = (SELECT min(run) FROM ended)", 7),
        ("DELETE FROM id_buckets", 7),
        ("UPDATE id_buckets SET slots = zeroblob(length(slots))", 7),
        ("DELETE FROM recent_ids", GENERATION + 7),
        ("UPDATE recent_ids SET hashes = zeroblob(length(hashes))", GENERATION + 7),
    ] {
        let folder = tempfile::tempdir().unwrap();
        fs::copy(whole.path().join(FILE), folder.path().join(FILE)).unwrap();
        Connection::open(folder.path().join(FILE)).unwrap().execute_batch(damage).unwrap();
        let Ok(mut store) = Store::open(folder.path()) else { continue };
        // With whatever filter can be made of it.
        let (index, earlier) = Index::open(&store.db).unwrap();
        let _ = earlier.fill(&store.db, || true);
        store.finder = Finder::new(index);
        assert!(store.order(["a", "main", &id.to_string()]).is_err(), "{damage}");
    }
}

#[test]
fn the_ids_of_format_2_stay_known_until_they_are_pruned() {
    let folder = tempfile::tempdir().unwrap();
    let run = hex::encode(old_order(1, Some(Time(1)), "old").entries().unwrap());
    let filling = format!(
        "PRAGMA user_version = 2;
        INSERT INTO ended VALUES (7, 1, x'{run}');
        INSERT INTO live VALUES (2, 'a', 'main', '2', CAST('open' AS BLOB));
        INSERT INTO ids VALUES ('a main 001 1', 7, NULL), ('a main 001 2', NULL, 2)"
    );
    let db = Connection::open(folder.path().join(FILE)).unwrap();
    db.execute_batch(&[schema::MIGRATIONS[0], schema::MIGRATIONS[1], &filling].concat()).unwrap();
    let open = || {
        let mut store = Store::open(folder.path()).unwrap();
        store.load(Time(9)).unwrap();
        await_filter(&store);
        store
    };
    let bodies = |store: &Store| ["1", "2", "3"].map(|id| body(store, id).unwrap_or_default());

    let mut store = open();
    assert_eq!(bodies(&store), ["old", "open", ""]);
    end(&mut store, 2..4, "new");
    prune(&mut store, 0);
    assert_eq!(bodies(&store), ["old", "new", "new"]);
    drop(store);
    assert_eq!(bodies(&open()), ["old", "new", "new"]);

    write::prune(&db, write::Pruning { now: Time(2), cutoff: Time(2) }).unwrap();
    let store = open();
    assert_eq!((bodies(&store), rows(&store, "ids")), (["", "new", "new"].map(String::from), 0));
}

/// Format 4 stores these hashes, so they must be the same in every later release.
#[test]
fn the_hash_of_a_name_is_pinned() {
    assert_eq!(name::hash(&name::order_name([b"a", b"main", b"q-1"])), 0x70b0bb79c096c83e);
}
