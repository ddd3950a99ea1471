//! The operator's commands, and the metrics.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use ordergate::sim::Simulator;
use serde_json::Value;

use crate::rig::*;

#[track_caller]
fn run(gateway: &Gateway, line: &str) -> String {
    let output = gateway.command(&line.split(' ').collect::<Vec<_>>()).output().unwrap();
    assert!(output.status.success(), "{line}: {}", text(&output));
    text(&output)
}

#[track_caller]
fn refused(gateway: &Gateway, line: &str) -> String {
    let output = gateway.command(&line.split(' ').collect::<Vec<_>>()).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{line}: {}", text(&output));
    text(&output)
}

#[test]
fn init_writes_a_working_config_for_each_venue() {
    for venue in venue_names() {
        let sim = Simulator::start(venue, &["--still"]).unwrap();
        let mut gateway = Gateway::prepare("");
        let real = gateway.path("real.toml").display().to_string();
        let local = gateway.path("sim.toml").display().to_string();
        run(&gateway, &format!("init --venue {venue} -c {real}"));
        assert!(run(&gateway, &format!("check --no-secrets -c {real}")).contains(venue));
        assert!(refused(&gateway, &format!("init -c {real}")).contains("exists"));
        run(&gateway, &format!("init --venue {venue} --sim {} -c {local}", sim.address()));
        gateway.spawn(ordergate(&["run", "-c", &local]));
        gateway.await_log("listening");
        let place = format!(
            "place --socket {} --market {} --side buy --qty 1 --price 2400",
            gateway.path("ordergate.sock").display(),
            market(venue)
        );
        assert!(run(&gateway, &place).contains("open") && sim.stats()["open"] == 1);
    }
}

#[test]
fn orders_are_placed_listed_watched_and_cancelled_from_the_shell() {
    let (sim, gateway) = Gateway::on("rails", &["--still"], "");
    let mut peer = gateway.strategy("quoter");
    let mut watch =
        Process(gateway.command(&["watch", "--market", "ETH-USDT"]).stdout(Stdio::piped()).spawn().unwrap());
    assert!(
        BufReader::new(watch.0.stdout.take().unwrap())
            .lines()
            .take(5)
            .any(|line| line.unwrap().contains(r#""snapshot":true"#))
    );
    ["q", "r"].iter().for_each(|id| peer.rest("main", "rails", id));
    run(&gateway, "place --market ETH-USDT --side buy --qty 1 --price 2400 --id mine");
    assert!(
        refused(&gateway, "place --market ETH-USDT --side buy --qty 1 --price 2600 --post-only").contains("post_only")
    );
    let listed: Vec<Value> =
        run(&gateway, "orders --json").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(listed.iter().map(|order| &order["strategy"]).eq(["quoter", "quoter", "shell"]));
    assert!(
        run(&gateway, "cancel mine").contains("cancelled")
            && run(&gateway, "cancel q --strategy quoter").contains("cancelled")
    );
    assert!(run(&gateway, "cancel-all").starts_with("1 orders") && sim.stats()["open"] == 0);
}

#[test]
fn a_halt_holds_across_a_kill() {
    let (sim, mut gateway) = Gateway::on("rails", &["--still"], "");
    let mut peer = gateway.strategy("a");
    peer.rest("main", "rails", "q");
    assert!(run(&gateway, "halt").contains("none is left open") && sim.stats()["open"] == 0);
    gateway.process = None;
    gateway.start();
    assert!(run(&gateway, "status").contains("HALTED: everything"));
    assert!(refused(&gateway, "place --market ETH-USDT --side buy --qty 1 --price 2400").contains("halted"));
    run(&gateway, "resume");
    gateway.strategy("a").rest("main", "rails", "r");
}

#[test]
fn a_position_that_is_adopted_and_moved_holds_across_a_kill_and_counts_for_risk() {
    let (sim, mut gateway) = Gateway::on("rails", &["--still"], "[strategies.a.risk]\nmax_position = 5");
    assert!(refused(&gateway, "adopt --strategy old").contains("no order and no position"));
    http(sim.address(), "POST /sim/trade?market=ETH-USDT&side=buy&qty=4.5");
    wait_until(|| gateway.status()["positions"][0]["qty"] == "4.5");
    assert!(run(&gateway, "adopt --strategy old").contains("4.5"));
    assert!(
        refused(&gateway, "set-position --strategy old --market ETH-USDT --qty 400")
            .contains("4.5 in ETH-USDT at most")
    );
    run(&gateway, "adopt --strategy a --from old");
    gateway.process = None;
    gateway.start();
    let position = gateway.status()["positions"][0].take();
    assert_eq!((&position["strategy"], &position["qty"]), (&"a".into(), &"4.5".into()));
    assert_eq!(gateway.strategy("a").call(order("main", "rails", "q"))["error"]["code"], "risk_limit");
}

#[test]
fn cpu_pins_the_loop_alone_and_busy_polling_serves_orders() {
    let cores = |task: &str| {
        let status = std::fs::read_to_string(format!("{task}/status")).unwrap();
        status.split_once("Cpus_allowed_list:").unwrap().1.split_whitespace().next().unwrap().to_owned()
    };
    let all = cores("/proc/self");
    let first = all.split(['-', ',']).next().unwrap();
    for (cpu, expected) in [(first, first), ("1023", &all)] {
        let sim = Simulator::start("rails", &["--still"]).unwrap();
        let mut gateway =
            Gateway::run(&format!("cpu = {cpu}\nbusy_poll = '20ms'\n{}", account("main", "rails", sim.address())));
        gateway.strategy("a").rest("main", "rails", "q");
        let process = format!("/proc/{}", gateway.process.as_ref().unwrap().0.id());
        let mut tasks = std::fs::read_dir(format!("{process}/task")).unwrap().map(|task| task.unwrap().path());
        let journal = tasks.find(|task| std::fs::read_to_string(task.join("comm")).unwrap() == "journal\n").unwrap();
        assert_eq!([cores(&process), cores(journal.to_str().unwrap())], [expected, &all]);
        assert!(gateway.stop().success() && sim.stats()["open"] == 0);
        assert_eq!(gateway.log().contains("cannot be used"), cpu == "1023");
    }
}

#[test]
fn a_peer_that_is_no_admin_cannot_halt() {
    let (_sim, gateway) = Gateway::on("rails", &[], "[access]\nadmins = ['54321']");
    assert!(["halt", "resume", "reload"].iter().all(|command| refused(&gateway, command).contains("only an admin")));
}

#[test]
fn cancel_all_direct_works_when_the_daemon_is_dead() {
    for (venue, banned) in venue_names().map(|venue| (venue, false)).chain([("rails", true)]) {
        let (sim, mut gateway) = Gateway::on(venue, &["--still"], "");
        let mut peer = gateway.strategy("a");
        peer.rest("main", venue, "q");
        if has_stops(venue) {
            let mut stop = order("main", venue, "stop");
            stop["trigger_price"] = "2450".into();
            if facts(venue).orders.stops.as_ref().is_some_and(|stops| stops.name_their_direction) {
                stop["trigger_direction"] = "fall".into();
            }
            peer.call(stop);
            peer.order_event("stop", "open");
        }
        gateway.process = None;
        if banned {
            sim.ban();
        }
        assert!(run(&gateway, "cancel-all --direct").contains("no order is left open"));
        assert_eq!([&sim.stats()["open"], &sim.stats()["violations"]], [0, 0], "{venue}");
        assert_eq!(sim.stats()["logouts"] == 1, facts(venue).has_login_sessions);
    }
}

#[test]
fn cancel_all_direct_needs_only_its_account_and_reaches_a_spot_take_profit() {
    let sim = Simulator::start("bybit", &["--still"]).unwrap();
    let account = account("main", "bybit", sim.address()).replace("linear:", "spot:");
    let gateway = Gateway::prepare(&format!("no_such_key = 1\n{account}"));
    http(sim.address(), "POST /sim/tpsl?market=spot:ETHUSDT&trigger=2600&qty=1");
    assert_eq!(sim.stats()["open"], 1);
    assert!(run(&gateway, "cancel-all --direct").contains("no order is left open"));
    assert_eq!(sim.stats()["open"], 0);
}

#[test]
fn history_exports_json_and_csv_in_which_text_stays_text() {
    let (_sim, gateway) = Gateway::on("rails", &["--still"], "");
    let mut peer = gateway.strategy("a");
    let mut taker = order("main", "rails", "=HYPERLINK(\"x\",1)");
    taker["price"] = "2600".into();
    peer.call(taker);
    peer.find(|event| event["event"] == "fill");
    let fill: Value = serde_json::from_str(&run(&gateway, "history --fills --since 1h")).unwrap();
    assert_eq!([&fill["strategy"], &fill["price"]], ["a", "2500.25"]);
    let csv = run(&gateway, "history --format csv");
    assert!(
        csv.starts_with("seq,time,") && csv.contains(r#","'=HYPERLINK(""x"",1)","#) && csv.contains(",2500.25,1,"),
        "{csv}"
    );
    assert_eq!(run(&gateway, "history --strategy other"), "");
}

#[test]
fn rates_are_queried_and_set() {
    let (_sim, gateway) =
        Gateway::on("bybit", &["--tier", "pro1"], "tier = 'pro1'\nallow_writes = ['/v5/apilimit/set']");
    drop(gateway.strategy("a"));
    run(&gateway, "rates set --uids 71 --biz-type DERIVATIVES --rate 150");
    assert!(refused(&gateway, "rates set --uids 71 --biz-type SPOT --rate 201").contains("refused"));
    assert!(
        ["rates query --uids 71", "rates query-all", "rates query-cap --account main"]
            .iter()
            .all(|line| run(&gateway, line).contains("150"))
    );
    wait_until(|| gateway.status()["accounts"]["main"]["budgets"]["futures_cancel"]["limit"] == 150);
}

#[test]
fn metrics_and_health_follow_the_gateway_and_cover_the_alerts_and_the_dashboard() {
    let [sim, bybit] = ["rails", "bybit"].map(|venue| Simulator::start(venue, &["--still"]).unwrap());
    let accounts = account("main", "rails", sim.address()) + &account("bots", "bybit", bybit.address());
    // The native API's counter is there only with a bot.
    let bot = "native_api = '127.0.0.1:0'\n[strategies.bot]\napi_key = 'local-key'\napi_secret = 'local-secret'\n";
    let gateway = Gateway::run(&format!("metrics = '127.0.0.1:0'\n{accounts}{bot}"));
    let address = wait_for(|| gateway.log().split_once("metrics on ")?.1.lines().next()?.parse().ok());
    let mut peer = gateway.strategy("a");
    peer.rest("main", "rails", "q");
    wait_until(|| http(address, "GET /health").contains("200 OK"));
    let metrics = http(address, "GET /metrics");
    assert!(metrics.contains(r#"ordergate_cap_open{account="main",cap="ETH-USDT"} 1"#), "{metrics}");
    let missing = missing_metrics(&metrics);
    assert!(missing.iter().all(|name| name.starts_with("ordergate_cluster_")), "{missing:?}");
    assert!(!metrics.contains("cluster"), "{metrics}");
    sim.ban();
    peer.find(|event| event["state"] == "banned");
    assert!(
        http(address, "GET /health").contains("503") && http(address, "GET /metrics").contains(r#"state="banned"} 1"#)
    );
}

#[test]
fn a_mistyped_name_never_passes_for_an_empty_book() {
    let (sim, gateway) = Gateway::on("rails", &["--still"], "");
    let mut peer = gateway.strategy("maker");
    peer.rest("main", "rails", "q");
    assert!(refused(&gateway, "cancel-all --market eth-usdt").contains("ETH-USDT"));
    assert!(refused(&gateway, "cancel-all --account Main").contains("main"));
    assert!(run(&gateway, "halt --strategy Maker").contains("never seen a strategy `Maker`"));
    assert_eq!(sim.stats()["open"], 1);
}

#[test]
fn a_copy_of_a_running_gateways_state_does_not_start() {
    let (sim, gateway) = Gateway::on("rails", &["--still"], "");
    let mut peer = gateway.strategy("a");
    peer.rest("main", "rails", "q");
    let twin = Gateway::prepare(&account("main", "rails", sim.address()));
    std::fs::create_dir(twin.path("state")).unwrap();
    for name in ["state/instance", "state/home"] {
        std::fs::copy(gateway.path(name), twin.path(name)).unwrap();
    }
    assert!(refused(&twin, "run").contains("whose gateway is running"));
    assert_eq!(sim.stats()["open"], 1);
}
