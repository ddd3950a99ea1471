use ordergate_venue as venue;
use ordergate_venue::testing::settings;

use super::*;
use crate::orders::tests::START;
use crate::testing::{BYBIT, RAILS};

const TRADING: Facts<'static> = Facts {
    availability: Some(Availability::Trading),
    link_is_up: true,
    is_in_outage: false,
    link_error: "no route",
    read_failure: None,
    connected: true,
};

/// Two markets, of which the config lists these.
fn markets(listed: &[&str]) -> Markets {
    let venue = venue::new(&settings(&RAILS, &["ETH-USDT", "SOL-USDT"])).unwrap();
    let mut markets = Markets::new("main".into());
    markets.configure(START, venue.profile(), &listed.iter().map(Name::new).collect::<Vec<_>>());
    markets
}

fn update(markets: &mut Markets, id: MarketId, facts: Facts<'_>) -> bool {
    markets.update(START, id, facts, &mut Alarm::new(Time::NEVER))
}

/// What the first market says to an entry, a resting exit and an urgent exit.
fn refusals(markets: &Markets, holds: Holds, has_way: bool) -> [Option<ErrorCode>; 3] {
    Class::ALL.map(|class| markets.admit(START, 0, class, holds, || has_way).err().map(|error| error.code))
}

#[test]
fn a_removed_market_admits_only_urgent_exits() {
    let mut markets = markets(&["SOL-USDT"]);
    update(&mut markets, 0, TRADING);
    let unknown = Some(ErrorCode::UnknownMarket);
    assert_eq!(refusals(&markets, Holds::default(), true), [unknown, unknown, None]);
    assert!(!markets.update_use(0, None, false) && !markets.used()[0]);
    assert!(markets.update_use(0, None, true));
}

#[test]
fn in_an_outage_or_a_ban_an_exit_needs_only_a_way() {
    let mut markets = markets(&["ETH-USDT", "SOL-USDT"]);
    update(&mut markets, 0, Facts { is_in_outage: true, ..TRADING });
    let down = Some(ErrorCode::VenueDown);
    assert_eq!(refusals(&markets, Holds::default(), true), [down, None, None]);
    assert_eq!(refusals(&markets, Holds::default(), false), [down; 3]);
    let ban = Holds { ban: Some(START + secs(5)), create_ban: None };
    assert_eq!(refusals(&markets, ban, true), [Some(ErrorCode::Banned), None, None]);
    let create_ban = Holds { ban: None, create_ban: ban.ban };
    assert_eq!(refusals(&markets, create_ban, true), [Some(ErrorCode::CreateBanned); 3]);
}

#[test]
fn strategies_hear_when_a_market_shuts_and_when_it_trades_again() {
    let mut markets = markets(&["ETH-USDT", "SOL-USDT"]);
    let connecting = Facts { connected: false, ..TRADING };
    let down = Facts { is_in_outage: true, ..TRADING };
    let news = [TRADING, connecting, down, down, connecting, TRADING].map(|facts| update(&mut markets, 0, facts));
    assert_eq!(news, [false, false, true, false, false, true]);
}

#[test]
fn the_account_waits_for_all_markets_once_and_is_then_ready_while_any_trades() {
    let mut markets = markets(&["ETH-USDT", "SOL-USDT"]);
    let mut state_after = |id, facts, of_account| {
        update(&mut markets, id, facts);
        markets.update_account(of_account);
        markets.account_state().0
    };
    let well = AccountFacts::default();
    let down = Facts { is_in_outage: true, ..TRADING };
    assert_eq!(state_after(0, TRADING, well), AccountState::Connecting);
    assert_eq!(state_after(1, TRADING, well), AccountState::Ready);
    assert_eq!(state_after(1, Facts { connected: false, ..TRADING }, well), AccountState::Ready);
    assert_eq!(state_after(1, down, AccountFacts { is_halted: true, ..well }), AccountState::Halted);
    assert_eq!(state_after(0, down, well), AccountState::Down);
}

#[test]
fn an_account_takes_on_only_so_many_markets() {
    let mut settings = settings(&BYBIT, &["linear:*"]);
    let mut markets = Markets::new("main".into());
    let listed = settings.markets.clone();
    for (count, has_room) in [(MAX_TAKEN_ON - 1, true), (MAX_TAKEN_ON, false)] {
        settings.markets.truncate(1);
        settings.markets.extend((0..count).map(|index| Name::from(format!("linear:M{index}USDT"))));
        markets.configure(START, venue::new(&settings).unwrap().profile(), &listed);
        assert_eq!(markets.check_room(&"a".into()).is_ok(), has_room);
    }
}
