use super::*;
use crate::config::Config;

fn settings(node: &str, more: &str) -> Settings {
    let cluster = format!("[cluster]\nname = 'desk'\nnode = '{node}'\netcd = ['http://127.0.0.1:1']\nlisten = '7101'");
    let account = "venue = 'rails'\nmarkets = ['A-B']\napi_key = 'k'\napi_secret = 's'\nendpoints = { rest = 'http://127.0.0.1:1', ws = 'ws://127.0.0.1:1' }";
    Config::from_text(&format!("{cluster}\n[accounts.main]\n{account}\n{more}")).unwrap().cluster.unwrap()
}

fn term(node: &str, log: u64, number: u64) -> Option<Term> {
    Some(Term { log, number, holder: Holder { node: node.into(), run: number } })
}

fn heartbeat(now: Instant, node: &str, own: OwnState) -> Heartbeat {
    Roster { own, ..Roster::default() }.heartbeat(now, Time(0), &settings(node, ""))
}

fn leader(roster: &Roster, now: Instant) -> Option<Name> {
    roster.leader(now).map(|leader| leader.holder.node)
}

#[test]
fn clients_go_to_the_latest_term_that_is_in_reach() {
    let mut roster = Roster::default();
    let now = Instant::now();
    roster.hear(
        now,
        heartbeat(now, "a", OwnState { term: term("a", 1, 5), is_fenced: true, ..OwnState::default() }),
        true,
    );
    roster.set_elected(Some(1), None);
    // Its lease has run out, but it still cancels.
    assert_eq!(leader(&roster, now).as_deref(), Some("a"));
    assert_eq!(leader(&roster, now + SILENCE), None);
    roster.set_elected(Some(1), term("b", 1, 9));
    assert_eq!(leader(&roster, now), None);
    let next = heartbeat(now, "b", OwnState { term: term("b", 1, 9), ..OwnState::default() });
    roster.hear(now, next.clone(), false);
    assert_eq!(leader(&roster, now), None);
    roster.hear(now, next, true);
    assert_eq!(leader(&roster, now).as_deref(), Some("b"));
}

#[test]
fn a_leader_gives_way_to_a_later_term_and_in_doubt_to_a_new_log() {
    let now = Instant::now();
    for (other, is_fenced, leads) in [
        (term("b", 1, 4), true, true),
        (term("b", 1, 6), false, false),
        (term("b", 2, 1), false, true),
        (term("b", 2, 1), true, false),
    ] {
        let mut roster =
            Roster { own: OwnState { term: term("a", 1, 5), is_fenced, ..OwnState::default() }, ..Roster::default() };
        roster.hear(now, heartbeat(now, "b", OwnState { term: other, ..OwnState::default() }), false);
        assert_eq!(roster.is_leading(now), leads);
    }
}

#[test]
fn only_a_refusal_or_its_own_word_shows_that_a_leader_has_closed_its_sockets() {
    let mut roster = Roster::default();
    let now = Instant::now();
    let node = Name::new("a");
    roster.hear(now, heartbeat(now, "a", OwnState { term: term("a", 1, 5), ..OwnState::default() }), true);
    roster.fail(&node, "it does not answer".into(), false);
    assert!(!roster.has_let_go(now + SILENCE, &node));
    roster.fail(&node, "refused".into(), true);
    assert!(roster.has_let_go(now, &node));
    roster.hear(now, heartbeat(now, "a", OwnState::default()), false);
    assert!(roster.has_let_go(now, &node) && !roster.has_let_go(now + SILENCE, &node));
}

#[test]
fn a_successor_is_up_to_date_and_if_possible_has_the_same_config() {
    let mut roster = Roster::default();
    let now = Instant::now();
    let own = settings("a", "");
    let standby = || OwnState { caught_up: Some(now), ..OwnState::default() };
    let differing =
        Roster { own: standby(), ..Roster::default() }.heartbeat(now, Time(0), &settings("b", "burst_percent = 7"));
    roster.own.term = term("a", 1, 1);
    roster.hear(now, differing, true);
    roster.hear(now, heartbeat(now, "c", standby()), true);
    roster.hear(now, heartbeat(now + MOST_LAG, "d", standby()), true);
    let choose = |wanted: Option<&str>| roster.choose_successor(now, &own, wanted.map(Name::new).as_ref());
    assert_eq!([choose(None).unwrap(), choose(Some("b")).unwrap()], ["c", "b"]);
    assert!(choose(Some("d")).unwrap_err().message.contains("d is behind, with a lag of 2000 ms"));
    assert_eq!(roster.status(now, &own).nodes["b"].config_differs, ["accounts.main"]);
}
