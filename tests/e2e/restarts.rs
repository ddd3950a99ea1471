//! A native port over a restart, with the test in the place of systemd and its store of file descriptors.

use std::io::{IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use nix::sys::signal::Signal;
use ordergate::sim::Simulator;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};

use crate::native::{BID, BOT, ORDER, TIME, ask, cancel_bid, connect, create};
use crate::rig::*;

pub struct Manager(UnixDatagram);

impl Manager {
    pub fn of(gateway: &Gateway) -> Manager {
        let socket = UnixDatagram::bind(gateway.path("notify")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Manager(socket)
    }

    pub fn start(&self, gateway: &mut Gateway, stored: Option<&OwnedFd>) {
        let mut command = gateway.command(&["run"]);
        if let Some(stored) = stored {
            command = Command::new("/bin/sh");
            command.env_clear();
            command.args(["-c", r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" run --config "$1" 3<&0 </dev/null"#]);
            command
                .arg(env!("CARGO_BIN_EXE_ordergate"))
                .arg(gateway.path("og.toml"))
                .stdin(stored.try_clone().unwrap());
        }
        command.env("NOTIFY_SOCKET", gateway.path("notify"));
        gateway.spawn(command);
    }

    /// The next notice that begins so, and the descriptor that came with it.
    pub fn await_notice(&self, wanted: &str) -> (String, Option<OwnedFd>) {
        wait_for(|| {
            let mut text = [0; 1024];
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut control = RecvAncillaryBuffer::new(&mut space);
            let got = recvmsg(&self.0, &mut [IoSliceMut::new(&mut text)], &mut control, RecvFlags::CMSG_CLOEXEC);
            let notice = String::from_utf8_lossy(&text[..got.unwrap().bytes]).into_owned();
            let descriptor = control.drain().find_map(|message| match message {
                RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
                _ => None,
            });
            notice.starts_with(wanted).then_some((notice, descriptor))
        })
    }
}

/// On a loopback address that no connection takes its own port from.
fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.26:0").unwrap().local_addr().unwrap()
}

fn config(sim: &Simulator, port: SocketAddr) -> String {
    format!("{}native_api = '{port}'\n{BOT}", account("main", "bybit", sim.address()))
}

pub fn send(port: SocketAddr, request: &str) -> TcpStream {
    let mut stream = connect(port);
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

/// Also returns the port as the manager has stored it.
fn start_with_a_bid(sim: &Simulator, port: SocketAddr) -> (Gateway, Manager, OwnedFd) {
    let mut gateway = Gateway::prepare(&config(sim, port));
    let manager = Manager::of(&gateway);
    manager.start(&mut gateway, None);
    let stored = manager.await_notice("FDSTORE=1").1.unwrap();
    gateway.strategy("ready");
    assert_eq!(ask(connect(port), &create("", BID)), (200, Some(0)));
    (gateway, manager, stored)
}

#[test]
fn what_a_bot_sends_during_a_restart_is_carried_out_by_the_next_process() {
    for signal in [Signal::SIGUSR2, Signal::SIGKILL] {
        let sim = Simulator::start("bybit", &["--still"]).unwrap();
        let port = free_address();
        let (mut gateway, manager, stored) = start_with_a_bid(&sim, port);
        assert_eq!(ask(connect(port), &create("", &ORDER.replace("Limit", "Market"))), (200, Some(0)));
        wait_until(|| gateway.status()["positions"][0]["qty"] == "1");

        gateway.process.as_ref().unwrap().signal(signal);
        gateway.process.as_mut().unwrap().exit();
        let exit = ORDER.replace("Limit", "Market").replace("Buy", "Sell").replace('}', r#","reduceOnly":true}"#);
        let waiting = [cancel_bid(), create("", &exit), create("", ORDER)].map(|request| send(port, &request));
        manager.start(&mut gateway, Some(&stored));
        assert_eq!(waiting.map(|stream| ask(stream, "")), [(200, Some(0)); 3], "{signal}: {}", gateway.log());
        wait_until(|| sim.stats()["open"] == 1 && gateway.status()["positions"][0].is_null());
    }
}

#[test]
fn a_stop_answers_what_it_has_accepted_and_leaves_the_rest_waiting() {
    let sim = Simulator::start("bybit", &["--still"]).unwrap();
    let port = free_address();
    let (mut gateway, manager, stored) = start_with_a_bid(&sim, port);
    let cancel = cancel_bid();
    let begun = send(port, cancel.trim_end_matches('}'));
    let mut kept_alive = connect(port);
    // Connections are accepted in turn, so the first has been too.
    assert_eq!(ask(&kept_alive, TIME), (200, Some(0)));

    gateway.process.as_ref().unwrap().signal(Signal::SIGTERM);
    assert_eq!(kept_alive.read(&mut [0]).unwrap(), 0);
    let late = send(port, &create("", ORDER));
    assert_eq!((ask(begun, "}"), &sim.stats()["open"]), ((200, Some(0)), &0.into()));
    assert!(gateway.process.as_mut().unwrap().exit().success());
    manager.start(&mut gateway, Some(&stored));
    assert_eq!(ask(late, ""), (200, Some(0)));
}

#[test]
fn a_stored_port_that_the_config_no_longer_has_is_given_up() {
    let sim = Simulator::start("bybit", &[]).unwrap();
    let old = free_address();
    let new = free_address();
    let mut gateway = Gateway::prepare(&config(&sim, old));
    let manager = Manager::of(&gateway);
    manager.start(&mut gateway, None);
    let (storing, stored) = manager.await_notice("FDSTORE=1");
    gateway.strategy("ready");
    gateway.stop();
    gateway.configure(&config(&sim, new));
    manager.start(&mut gateway, stored.as_ref());
    assert_eq!(manager.await_notice("FDSTOREREMOVE=1").0, storing.replace("FDSTORE", "FDSTOREREMOVE"));
    drop(stored);
    assert!(manager.await_notice("FDSTORE=1").1.is_some());
    assert_eq!(ask(connect(new), TIME), (200, Some(0)));
    wait_until(|| TcpStream::connect(old).is_err());
}
