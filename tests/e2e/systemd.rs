//! The daemon under the protocols that systemd speaks, with the test in systemd's place.

use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::process::Command;

use nix::sys::signal::Signal;
use ordergate::sim::Simulator;
use serde_json::json;

use crate::rig::*;

fn await_notice(socket: &UnixDatagram, wanted: &str) {
    let mut buffer = [0; 1024];
    wait_until(|| {
        socket.recv(&mut buffer).is_ok_and(|length| String::from_utf8_lossy(&buffer[..length]).contains(wanted))
    });
}

#[test]
fn it_notifies_and_feeds_the_watchdog_from_its_loop() {
    let sim = Simulator::start("rails", &[]).unwrap();
    let mut gateway = Gateway::prepare(&format!("log_format = 'json'\n{}", account("main", "rails", sim.address())));
    let notices = UnixDatagram::bind(gateway.path("notify")).unwrap();
    notices.set_nonblocking(true).unwrap();
    let mut command = gateway.command(&["run"]);
    command.env("NOTIFY_SOCKET", gateway.path("notify")).env("WATCHDOG_USEC", "300000");
    gateway.spawn(command);
    await_notice(&notices, "READY=1");
    assert!(std::os::unix::net::UnixStream::connect(gateway.path("og.sock")).is_ok());
    await_notice(&notices, "STATUS=main ready");
    (0..3).for_each(|_| await_notice(&notices, "WATCHDOG=1"));
    gateway.process.as_ref().unwrap().signal(Signal::SIGTERM);
    await_notice(&notices, "STOPPING=1");
    assert!(gateway.process.as_mut().unwrap().exit().success());
    assert!(
        gateway
            .log()
            .lines()
            .all(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()["message"].is_string())
    );
}

#[test]
fn it_takes_its_socket_and_its_keys_from_systemd() {
    let sim = Simulator::start("rails", &["--still"]).unwrap();
    let config = account("main", "rails", sim.address())
        .replace("api_key = 'demo'", "api_key_file = 'k'")
        .replace("api_secret = 'demo'", "api_secret_file = 'k'");
    let mut gateway = Gateway::prepare(&config);
    std::fs::create_dir(gateway.path("credentials")).unwrap();
    std::fs::write(gateway.path("credentials/k"), "demo\n").unwrap();
    let listener = UnixListener::bind(gateway.path("og.sock")).unwrap();
    for id in ["first", "second"] {
        // It connects while no daemon runs, as a strategy does during a restart.
        let mut peer = gateway.connect();
        let mut command = Command::new("sh");
        command.args([
            "-c",
            r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" run --config "$1" 3<&0 </dev/null"#,
            env!("CARGO_BIN_EXE_ordergate"),
        ]);
        command
            .arg(gateway.path("og.toml"))
            .env("CREDENTIALS_DIRECTORY", gateway.path("credentials"))
            .stdin(OwnedFd::from(listener.try_clone().unwrap()));
        gateway.spawn(command);
        peer.call(json!({"op": "hello", "strategy": "a"}));
        peer.rest("main", "rails", id);
        assert!(gateway.stop().success() && gateway.path("og.sock").exists());
    }
}

#[test]
fn a_reload_applies_a_good_config_and_nothing_of_a_bad_one() {
    let (sim, gateway) = Gateway::on("rails", &["--still"], "");
    let mut peer = gateway.strategy("a");
    peer.rest("main", "rails", "q");
    let with_weight =
        |weight: u32| format!("{}[strategies.a]\nweight = {weight}\n", account("main", "rails", sim.address()));
    let weight = || gateway.status()["strategies"]["a"]["weight"].clone();
    gateway.configure(&with_weight(2));
    gateway.process.as_ref().unwrap().signal(Signal::SIGHUP);
    wait_until(|| weight() == 2);
    for (config, key) in
        [(with_weight(3) + "wieght = 3", "wieght"), (format!("metrics = '127.0.0.1:1'\n{}", with_weight(3)), "metrics")]
    {
        gateway.configure(&config);
        let refused = gateway.command(&["reload"]).output().unwrap();
        assert!(!refused.status.success() && text(&refused).contains(key) && weight() == 2, "{}", text(&refused));
    }
    gateway.configure(&with_weight(4));
    assert!(gateway.command(&["reload"]).output().unwrap().status.success() && weight() == 4);
    assert_eq!([&sim.stats()["dials"], &sim.stats()["open"]], [1, 1]);
}
