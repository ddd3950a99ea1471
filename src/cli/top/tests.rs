//! What `top` shows on a small terminal.

use ratatui::Terminal;
use ratatui::backend::TestBackend;
use serde_json::{Map, Value, json};

use super::{Screen, view};

const LONG_REASON: &str = "the venue refuses cancels in this market, so they are tried one at a time";

/// It has 30 budgets, of which `budget-N` is N percent full.
fn account() -> Value {
    let budget = |used: u32| json!({"limit": 100, "window_ms": 1000, "used": used, "outside": 0, "reserved": 0, "remaining": 0, "spent": 0});
    let budgets: Map<_, _> = (0..30).map(|used| (format!("budget-{used}"), budget(used))).collect();
    json!({
        "state": "ready", "venue": "bybit", "tier": "default", "budgets": budgets, "caps": {}, "waiting": [],
        "connections": {"trade": {"state": "up", "for_ms": 1, "dials": 1}},
    })
}

fn wait(strategy: &str, count: u64, longest_ms: u64, reason: &str) -> Value {
    json!({"strategy": strategy, "op": "place", "count": count, "longest_ms": longest_ms, "reason": reason})
}

fn status(accounts: usize, strategies: usize) -> Value {
    let strategy = json!({"connected": true, "weight": 1, "orders": 7, "sent": 9, "wait_us": 1500, "latency_us": 4250});
    let accounts: Map<_, _> = (0..accounts).map(|index| (format!("account-{index}"), account())).collect();
    let strategies: Map<_, _> = (0..strategies).map(|index| (format!("maker-{index}"), strategy.clone())).collect();
    json!({
        "version": "1.0.0", "uptime_ms": 60_000, "accounts": accounts, "strategies": strategies, "halts": [],
        "positions": [],
    })
}

fn screen(status: Value) -> Screen {
    let mut screen = Screen::default();
    screen.take(serde_json::from_value(status).unwrap());
    screen
}

fn render(screen: &mut Screen, width: u16, height: u16) -> Vec<String> {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| view::draw(frame, screen)).unwrap();
    let buffer = terminal.backend().buffer();
    let line = |y| (0..width).map(|x| buffer[(x, y)].symbol()).collect::<String>().trim_end().to_owned();
    (0..height).map(line).collect()
}

#[test]
fn strategies_and_reasons_fit_80_by_24_and_the_fullest_budgets_take_the_rest() {
    let mut status = status(3, 4);
    status["strategies"]["maker-0"]["connected"] = false.into();
    let accounts = &mut status["accounts"];
    let spent = "the budget `budget-3` is spent";
    accounts["account-0"]["waiting"] = json!([wait("maker-2", 5, 900, spent), wait("maker-3", 7, 2100, spent)]);
    accounts["account-0"]["budgets"]["budget-3"]["used"] = 100.into();
    accounts["account-1"]["waiting"] = json!([wait("maker-2", 1, 8000, LONG_REASON)]);
    accounts["account-1"]["caps"] = json!({"ETH-USDT": {"limit": 20, "open": 14, "foreign": 2}});
    accounts["account-2"]["state"] = "throttled".into();
    accounts["account-2"]["connections"]["trade"]["state"] = "down".into();
    accounts["account-2"]["last_error"] = "10006: Too many visits!".into();
    accounts["account-2"]["budgets"]["budget-0"]["closed_ms"] = 1500.into();
    assert_eq!(
        render(&mut screen(status), 80, 24),
        [
            "ordergate 1.0.0  up 1m   q quits, a shows all rows",
            "account-2 throttled  bybit default  0/1 sockets up  trade down",
            "  10006: Too many visits!",
            "account-0 ready  bybit default  1/1 sockets up",
            "account-1 ready  bybit default  1/1 sockets up",
            "strategy            share  per s weight orders waiting queue ms venue ms",
            "maker-2  ··········    0%    0.0      1      7       6      1.5     4.25",
            "maker-3  ··········    0%    0.0      1      7       7      1.5     4.25",
            "maker-1  ··········    0%    0.0      1      7       0      1.5     4.25",
            "maker-0  gone          0%    0.0      1      7       0      1.5     4.25",
            "waiting",
            "1 on account-1, for up to 8s: the venue refuses cancels in this market, so they",
            "  are tried one at a time",
            "12 on account-0, for up to 3s: the budget `budget-3` is spent",
            "budgets and caps, the fullest first",
            "account-2 budget-0  ·········· 0/100 per 1s, shut 2s          ▁",
            "account-0 budget-3  ■■■■■■■■■■ 100/100 per 1s                 █",
            "account-1 ETH-USDT  ■■■■■■■■·· 14/20 orders open, 2 outside",
            "account-0 budget-29 ■■■······· 29/100 per 1s                  ▃",
            "account-1 budget-29 ■■■······· 29/100 per 1s                  ▃",
            "account-2 budget-29 ■■■······· 29/100 per 1s                  ▃",
            "account-0 budget-28 ■■■······· 28/100 per 1s                  ▃",
            "account-1 budget-28 ■■■······· 28/100 per 1s                  ▃",
            "… budgets and caps: 83 of 91 left out",
        ]
    );
}

fn crowded() -> Screen {
    let mut status = status(12, 40);
    for index in 0..12 {
        status["accounts"][format!("account-{index}")]["waiting"] = json!([wait("maker-9", 1, index, LONG_REASON)]);
    }
    status["accounts"]["account-9"]["state"] = "banned".into();
    screen(status)
}

#[test]
fn a_crowded_screen_keeps_the_most_urgent_of_each_section_and_counts_the_rest() {
    let lines = render(&mut crowded(), 80, 24);
    let rows = |start: &str| lines.iter().filter(|line| line.starts_with(start)).collect::<Vec<_>>();
    for (noun, start, all, first) in [
        ("accounts", "account-", 12, "account-9  banned"),
        ("strategies", "maker-", 40, "maker-9 "),
        ("reasons to wait", "1 on ", 12, "1 on account-11,"),
    ] {
        let rows = rows(start);
        assert!(rows.len() >= 2 && rows[0].starts_with(first), "{lines:#?}");
        assert!(lines.contains(&format!("… {noun}: {} of {all} left out", all - rows.len())), "{lines:#?}");
    }
    assert_eq!(lines[23], "… budgets and caps: 360 of 360 left out");
}

#[test]
fn showing_all_rows_scrolls_to_the_emptiest_budget() {
    let mut screen = Screen { shows_all: true, scroll: u16::MAX, ..crowded() };
    let lines = render(&mut screen, 80, 24);
    assert!(lines[23].starts_with("account-9  budget-0 "), "{lines:#?}");
}

#[test]
fn a_long_name_is_cut_so_that_the_figures_stay_in_view() {
    let mut status = status(1, 1);
    status["strategies"]["x".repeat(64)] = status["strategies"]["maker-0"].clone();
    let lines = render(&mut screen(status), 80, 24);
    assert!(lines[4].starts_with("xxxxxxxxxxxxxxx… ") && lines[4].ends_with(" 4.25"), "{lines:#?}");
}

#[test]
fn a_tiny_terminal_still_shows_the_title() {
    for (width, height) in [(1, 1), (10, 3), (40, 5)] {
        assert!(render(&mut crowded(), width, height)[0].starts_with('o'));
    }
}

#[test]
fn a_cluster_shows_each_node_and_why_places_are_refused() {
    let mut status = status(1, 1);
    status["cluster"] = json!({"name": "desk", "node": "a", "leader": "a", "problem": "etcd is unavailable", "nodes": {
        "a": {"role": "fenced", "address": "a:1"},
        "b": {"role": "standby", "address": "b:1", "lag_ms": 40, "config_differs": ["accounts.main"]},
    }});
    let text = render(&mut screen(status), 120, 24).join("\n");
    let standby = "node b is standby, with a lag of 40 ms; its config differs from the leader's in accounts.main";
    for line in ["ENTRIES ARE REFUSED: etcd is unavailable", "node a is fenced", standby] {
        assert!(text.contains(line), "{text}");
    }
}
