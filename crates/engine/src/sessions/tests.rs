use bytes::Bytes;
use ordergate_records::{History, Span};

use super::*;
use crate::Policy;
use crate::testing::{RAILS, account};

const START: Time = Time(1_000_000_000);
const UID: u32 = 1000;

struct Desk {
    sessions: Sessions,
    settings: Settings,
    grants: Grants,
    out: Output,
}

/// Each strategy has the Unix user that it is bound to, if any.
fn settings(strategies: &[(&str, Option<u32>)]) -> Settings {
    Settings {
        accounts: vec![account(&RAILS, &["ETH-USDT"])],
        strategies: strategies.iter().map(|&(name, uid)| (name.into(), Policy { uid, ..Policy::default() })).collect(),
        allow_unlisted: true,
        restart_grace: secs(30),
        cancel_on_shutdown: true,
        guest: false,
    }
}

struct EmptyJournal;

impl History for EmptyJournal {
    fn order(&self, _names: [&str; 3]) -> Result<Option<Vec<u8>>, String> {
        Ok(None)
    }

    fn span(&self, _strategy: &str) -> Result<Span, String> {
        Ok(Span::default())
    }

    fn events(&self, _strategy: &str, _seq: u64, _most: usize) -> Result<Vec<(u64, Bytes)>, String> {
        Ok(Vec::new())
    }

    fn tail(&self, _strategy: &str, _bytes: u64) -> Result<Option<u64>, String> {
        Ok(None)
    }
}

impl Desk {
    fn new(strategies: &[(&str, Option<u32>)]) -> Desk {
        Desk {
            sessions: Sessions::new(START),
            settings: settings(strategies),
            grants: Grants::default(),
            out: Output::default(),
        }
    }

    fn hello(&mut self, client: ClientId, uid: u32, hello: Hello, stake: Stake) -> Result<(), ErrorCode> {
        self.sessions.connect(START, client, uid, false);
        let journal =
            Journal { history: &EmptyJournal, catalog: &Default::default(), gaps: &Default::default(), last_seq: 0 };
        let greeting = Greeting { now: START, client, hello, stake };
        let result = self.sessions.hello(greeting, &self.settings, &journal, &mut self.grants, &mut self.out);
        result.map(drop).map_err(|error| error.code)
    }
}

#[test]
fn a_name_has_one_connection_and_its_orders_and_positions_one_user() {
    let mut desk = Desk::new(&[]);
    assert_eq!(desk.hello(1, UID, Hello::new("a"), Stake::None), Ok(()));
    assert_eq!(desk.hello(2, UID, Hello::new("a"), Stake::None), Err(ErrorCode::StrategyInUse));
    assert_eq!(desk.sessions.release(START, 1, &mut desk.out).as_deref(), Some("a"));
    assert_eq!(desk.hello(3, UID + 1, Hello::new("a"), Stake::Orders), Err(ErrorCode::Forbidden));
    assert_eq!(desk.hello(5, UID + 1, Hello::new("a"), Stake::Position), Err(ErrorCode::Forbidden));
    assert_eq!(desk.hello(4, UID + 1, Hello::new("a"), Stake::None), Ok(()));
}

#[test]
fn a_heartbeat_runs_out_but_not_while_the_gateway_is_stalled() {
    let mut desk = Desk::new(&[]);
    desk.hello(1, UID, Hello { heartbeat_ms: Some(1000), ..Hello::new("a") }, Stake::None).unwrap();
    desk.sessions.excuse(secs(5));
    assert_eq!(desk.sessions.tend(START + ms(5999), true, |_| Stake::Orders), []);
    assert_eq!(desk.sessions.deadline(), START + secs(6));
    let due = desk.sessions.tend(START + secs(6), true, |_| Stake::Orders);
    assert_eq!(due, [Action::CancelOrders("a".into(), Reason::HEARTBEAT), Action::Expel(1)]);
}

#[test]
fn a_strategy_that_is_not_back_after_a_restart_loses_its_orders_and_is_then_forgotten() {
    let mut desk = Desk::new(&[]);
    let row = StrategyRow { name: "a".into(), uid: UID, cancel_on_disconnect: true };
    desk.sessions.restore(START, &row, &desk.settings, &mut desk.grants);
    assert_eq!(desk.sessions.tend(START, true, |_| Stake::Orders), []);
    let grace_ends = START + desk.settings.restart_grace;
    assert_eq!(
        desk.sessions.tend(grace_ends, true, |_| Stake::Orders),
        [Action::CancelOrders("a".into(), Reason::OWNER_ABSENT)]
    );
    assert_eq!(desk.sessions.tend(desk.sessions.deadline(), true, |_| Stake::None), [Action::Forget("a".into())]);
    assert_eq!(desk.sessions.strategies().count(), 0);
}

#[test]
fn a_reload_that_gives_the_name_to_another_user_revokes_it() {
    let mut desk = Desk::new(&[("a", Some(1000))]);
    let name = "a".into();
    let account = "main".into();
    desk.hello(1, UID, Hello::new("a"), Stake::None).unwrap();
    assert!(desk.grants.check(&name, &account, None).is_ok());
    desk.sessions.regrant(&settings(&[("a", Some(1001))]), &mut desk.grants);
    assert!(desk.grants.check(&name, &account, None).unwrap_err().message.contains("another user"));
}

#[test]
fn a_name_that_only_looks_like_a_listed_one_is_refused() {
    let mut desk = Desk::new(&[("mm-eth", None), ("*", None)]);
    let results = ["MM-eth", "mm_eth", "mm.eth", "mmeth", "mm-eth2", "mm-eth"].map(|name| {
        desk.hello(name.len() as u64 + u64::from(name.as_bytes()[2]), UID, Hello::new(name), Stake::None).is_ok()
    });
    assert_eq!(results, [false, false, false, false, true, true]);
}
