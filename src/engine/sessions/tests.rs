use super::*;
use crate::config::Config;
use crate::store::{Saved, Store};

const START: Time = Time(1_000_000_000);
const UID: u32 = 1000;

struct Desk {
    sessions: Sessions,
    settings: Settings,
    shared: Shared,
}

fn settings(strategies: &str) -> Settings {
    let account = "[accounts.main]\nvenue = 'rails'\nmarkets = ['ETH-USDT']\napi_key = 'k'\napi_secret = 's'\n\
                   endpoints = { rest = 'http://127.0.0.1:1', ws = 'ws://127.0.0.1:1' }\n";
    Config::from_text(&format!("{account}{strategies}")).unwrap().engine
}

impl Desk {
    fn new(strategies: &str) -> Desk {
        let shared = Shared::new(START, &Saved::default(), 1);
        Desk { sessions: Sessions::new(START), settings: settings(strategies), shared }
    }

    fn hello(&mut self, client: ClientId, uid: u32, hello: Hello, stake: Stake) -> Result<(), ErrorCode> {
        self.sessions.connect(START, client, uid, false);
        let result = self.sessions.hello(client, hello, stake, (&self.settings, &Store::in_memory()), &mut self.shared);
        result.map(drop).map_err(|error| error.code)
    }
}

#[test]
fn a_name_has_one_connection_and_its_orders_and_positions_one_user() {
    let mut desk = Desk::new("");
    assert_eq!(desk.hello(1, UID, Hello::new("a"), Stake::None), Ok(()));
    assert_eq!(desk.hello(2, UID, Hello::new("a"), Stake::None), Err(ErrorCode::StrategyInUse));
    assert_eq!(desk.sessions.release(1, &mut desk.shared).as_deref(), Some("a"));
    assert_eq!(desk.hello(3, UID + 1, Hello::new("a"), Stake::Orders), Err(ErrorCode::Forbidden));
    assert_eq!(desk.hello(5, UID + 1, Hello::new("a"), Stake::Position), Err(ErrorCode::Forbidden));
    assert_eq!(desk.hello(4, UID + 1, Hello::new("a"), Stake::None), Ok(()));
}

#[test]
fn a_heartbeat_runs_out_but_not_while_the_gateway_is_stalled() {
    let mut desk = Desk::new("");
    desk.hello(1, UID, Hello { heartbeat_ms: Some(1000), ..Hello::new("a") }, Stake::None).unwrap();
    desk.sessions.excuse(secs(5));
    assert_eq!(desk.sessions.tend(START + ms(5999), true, |_| Stake::Orders), []);
    assert_eq!(desk.sessions.deadline(), START + secs(6));
    let due = desk.sessions.tend(START + secs(6), true, |_| Stake::Orders);
    assert_eq!(due, [Due::CancelOrders("a".into(), Reason::HEARTBEAT), Due::Expel(1)]);
}

#[test]
fn a_strategy_that_is_not_back_after_a_restart_loses_its_orders_and_is_then_forgotten() {
    let mut desk = Desk::new("");
    let row = StrategyRow { name: "a".into(), uid: UID, cancel_on_disconnect: true };
    desk.sessions.restore(&row, &desk.settings, &mut desk.shared);
    assert_eq!(desk.sessions.tend(START, true, |_| Stake::Orders), []);
    let grace_ends = START + desk.settings.restart_grace;
    assert_eq!(
        desk.sessions.tend(grace_ends, true, |_| Stake::Orders),
        [Due::CancelOrders("a".into(), Reason::OWNER_ABSENT)]
    );
    assert_eq!(desk.sessions.tend(desk.sessions.deadline(), true, |_| Stake::None), [Due::Forget("a".into())]);
    assert_eq!(desk.sessions.strategies().count(), 0);
}

#[test]
fn a_reload_that_gives_the_name_to_another_user_revokes_it() {
    let (mut desk, name, account) = (Desk::new("[strategies.a]\nuser = 1000"), "a".into(), "main".into());
    desk.hello(1, UID, Hello::new("a"), Stake::None).unwrap();
    assert!(desk.shared.grants.check(&name, &account, None).is_ok());
    desk.sessions.regrant(&settings("[strategies.a]\nuser = 1001"), &mut desk.shared.grants);
    assert!(desk.shared.grants.check(&name, &account, None).unwrap_err().message.contains("another user"));
}

#[test]
fn a_name_that_only_looks_like_a_listed_one_is_refused() {
    let mut desk = Desk::new("[strategies.mm-eth]\n[strategies.\"*\"]");
    let results = ["MM-eth", "mm_eth", "mm.eth", "mmeth", "mm-eth2", "mm-eth"].map(|name| {
        desk.hello(name.len() as u64 + u64::from(name.as_bytes()[2]), UID, Hello::new(name), Stake::None).is_ok()
    });
    assert_eq!(results, [false, false, false, false, true, true]);
}
