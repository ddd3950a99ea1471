//! The processes under test, and the strategies that drive them.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::mirror::{Mirror, field};

pub fn wait_for<T>(mut condition: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = condition() {
            return value;
        }
        assert!(start.elapsed().as_secs() < 60, "the condition did not come true");
        std::thread::sleep(Duration::from_millis(1));
    }
}

pub fn percentile(samples: &[f64], percent: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() - 1) as f64 * percent / 100.0).round() as usize]
}

pub fn micros(since: Instant) -> f64 {
    since.elapsed().as_secs_f64() * 1e6
}

/// Killed when dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Process {
    /// Of all its threads, in user and kernel mode.
    pub fn cpu_seconds(&self) -> f64 {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap().flatten();
        let nanos = tasks.filter_map(|task| {
            std::fs::read_to_string(task.path().join("schedstat")).ok()?.split(' ').next()?.parse::<u64>().ok()
        });
        nanos.sum::<u64>() as f64 / 1e9
    }

    /// One of the sizes in `/proc/PID/status`.
    pub fn megabytes(&self, key: &str) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        let kilobytes: f64 = status.split_once(key).unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
        (kilobytes / 102.4).round() / 10.0
    }

    /// Resident megabytes, and open descriptors.
    pub fn footprint(&self) -> (f64, usize) {
        (self.megabytes("VmRSS:"), std::fs::read_dir(format!("/proc/{}/fd", self.0.id())).unwrap().count())
    }
}

/// A gateway or a relay.
pub struct Server {
    pub process: Process,
    binary: PathBuf,
    folder: tempfile::TempDir,
}

pub const NO_LIMITS: &str = "futures_create = 100000, trade_frames = 1000000, open_orders = 100000, connects = 100000";

/// PRO 1's rate for places.
pub const PRO_LIMITS: &str =
    "futures_create = 200, futures_create_batch = 200, trade_frames = 1000000, open_orders = 100000";

/// An account on the mirror, with every risk check switched on and out of reach.
pub fn mirrored(mirror: &Mirror, name: &str, url_name: &str, markets: usize, limits: &str) -> String {
    let markets: Vec<_> = (0..markets).map(|index| format!("linear:M{index}USDT")).collect();
    format!(
        "[accounts.{name}]\nvenue = 'bybit'\ntier = 'pro6'\nmarkets = {markets:?}\napi_key = '{name}'\napi_secret = 'demo'\nreconcile_every = '1d'\n\
         endpoints = {{ rest = 'http://{}', ws = '{}' }}\n\
         limits = {{ futures_cancel = 100000, pro6_futures = 1000000, {limits} }}\n\
         risk = {{ max_order_qty = 9, max_order_value = 1e6, max_open_orders = 1000000, max_open_value = 1e12, max_position = 1e9, max_orders_per_second = 1000000 }}\n",
        mirror.address,
        mirror.url(url_name)
    )
}

const PLAIN: &str = env!("CARGO_BIN_EXE_ordergate");

/// The daemon to measure, if it is not the plain release build.
pub fn other_binary() -> Option<PathBuf> {
    std::env::var_os("BINARY").map(|path| std::fs::canonicalize(path).expect("BINARY names no file"))
}

pub fn folder() -> tempfile::TempDir {
    // On the disk of the build, since /tmp may be memory.
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn write_config(folder: &Path, accounts: &str) {
    let config = format!("socket = 'socket'\nstate_dir = 'state'\nmetrics = '127.0.0.1:0'\n{accounts}");
    std::fs::write(folder.join("og.toml"), config).unwrap();
}

impl Server {
    pub fn gateway(accounts: &str) -> Server {
        Server::start(other_binary().unwrap_or(PLAIN.into()), accounts)
    }

    pub fn plain_gateway(accounts: &str) -> Server {
        Server::start(PLAIN.into(), accounts)
    }

    fn start(binary: PathBuf, accounts: &str) -> Server {
        let folder = folder();
        write_config(folder.path(), accounts);
        let server = Server { process: Self::launch(&binary, folder.path()), binary, folder };
        server.await_ready();
        server
    }

    fn launch(binary: &Path, folder: &Path) -> Process {
        Process(
            Command::new(binary)
                .args(["run", "-c", "og.toml"])
                .current_dir(folder)
                .env_clear()
                .env("ORDERGATE_LOG", "error")
                .spawn()
                .unwrap(),
        )
    }

    pub fn reload(&self, accounts: &str) {
        write_config(self.folder.path(), accounts);
        let mut line = self.connect();
        line.send("{\"op\":\"hello\"}\n{\"id\":1,\"op\":\"reload\"}");
        line.until(r#"{"id":1,"#);
    }

    /// In good order, which is when an instrumented daemon writes its profile.
    pub fn stop(mut self) {
        kill(Pid::from_raw(self.process.0.id() as i32), Signal::SIGTERM).unwrap();
        assert!(self.process.0.wait().unwrap().success());
    }

    /// Kills it, and returns the milliseconds until a new one answers.
    pub fn restart(&mut self) -> f64 {
        self.process.0.kill().and_then(|()| self.process.0.wait()).unwrap();
        let start = Instant::now();
        self.process = Self::launch(&self.binary, self.folder.path());
        self.status();
        let taken = micros(start) / 1000.0;
        self.await_ready();
        taken
    }

    pub fn relay(urls: &[String]) -> Server {
        let (binary, folder) = (std::env::current_exe().unwrap(), folder());
        let process = Process(
            Command::new(&binary).args(["relay", "socket"]).args(urls).current_dir(folder.path()).spawn().unwrap(),
        );
        Server { process, binary, folder }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn connect(&self) -> Line {
        Line {
            reader: BufReader::with_capacity(1 << 16, wait_for(|| UnixStream::connect(self.path("socket")).ok())),
            text: String::new(),
            random_ids: false,
        }
    }

    pub fn status(&self) -> Value {
        let mut line = self.connect();
        line.send(r#"{"op":"status"}"#);
        serde_json::from_str(line.next()).unwrap()
    }

    pub fn await_ready(&self) {
        let ready = |account: &Value| {
            account["state"] == "ready"
                && account["connections"].as_object().unwrap().values().all(|link| link["state"] == "up")
        };
        let all_ready = |accounts: &serde_json::Map<_, _>| !accounts.is_empty() && accounts.values().all(ready);
        wait_for(|| self.status()["accounts"].as_object().is_some_and(all_ready).then_some(()));
    }

    pub fn strategy(&self, name: &str) -> Line {
        let mut line = self.connect();
        line.send(&format!(r#"{{"op":"hello","strategy":"{name}"}}"#));
        line.until("\"event\"");
        line
    }
}

pub struct Line {
    pub reader: BufReader<UnixStream>,
    text: String,
    /// Otherwise client order ids count upwards.
    pub random_ids: bool,
}

pub fn place(market: &str, id: impl std::fmt::Display, more: &str) -> String {
    place_at(market, id, 2490, more)
}

pub fn place_at(market: &str, id: impl std::fmt::Display, price: u32, more: &str) -> String {
    format!(
        r#"{{"id":1,"op":"place","account":"main","market":"{market}","client_order_id":"{id}","side":"buy","price":"{price}","qty":"1","ttl_ms":600000{more}}}"#
    )
}

pub fn cancel(id: impl std::fmt::Display) -> String {
    format!(r#"{{"id":2,"op":"cancel","account":"main","client_order_id":"{id}"}}"#)
}

pub const OPEN: &str = r#""state":"open""#;
pub const CANCELLED: &str = r#""state":"cancelled""#;

pub fn is_final(line: &str) -> bool {
    assert!(!line.is_empty(), "the connection ended");
    [CANCELLED, r#""state":"rejected""#, r#""state":"filled""#].iter().any(|state| line.contains(state))
        && line.starts_with(r#"{"event":"order""#)
}

impl Line {
    pub fn id(&self, number: u64) -> String {
        if self.random_ids { format!("{:032x}", fastrand::u128(..)) } else { number.to_string() }
    }

    pub fn send(&mut self, line: &str) {
        self.reader.get_mut().write_all(format!("{line}\n").as_bytes()).unwrap();
    }

    /// Empty once the other end has gone.
    pub fn next(&mut self) -> &str {
        self.text.clear();
        let _ = self.reader.read_line(&mut self.text);
        assert!(!self.text.starts_with(r#"{"id":1,"ok":false"#), "{}", self.text);
        &self.text
    }

    pub fn until(&mut self, mark: &str) {
        while !self.next().contains(mark) {
            assert!(!self.text.is_empty(), "the connection ended");
        }
    }

    pub fn subscribe(&mut self, market: &str, channel: &str) {
        self.send(&format!(
            r#"{{"id":1,"op":"subscribe","account":"main","market":"{market}","channel":"{channel}"}}"#
        ));
        self.until("\"ok\":true");
    }

    pub fn rest(&mut self, market: &str, ids: std::ops::Range<u64>) {
        for chunk in ids.collect::<Vec<_>>().chunks(100) {
            self.send(&chunk.iter().map(|id| place(market, id, "")).collect::<Vec<_>>().join("\n"));
            chunk.iter().for_each(|_| self.until(OPEN));
        }
    }

    /// Places these orders, `window` at a time, and cancels each as soon as it is open. It ends early with its gateway.
    pub fn churn(&mut self, markets: &[String], mut ids: std::ops::Range<u64>, window: usize, more: &str) {
        let (mut live, mut out) = (0, String::new());
        loop {
            for id in ids.by_ref().take(window - live) {
                out = out + &place(&markets[id as usize % markets.len()], self.id(id), more) + "\n";
                live += 1;
            }
            if self.reader.buffer().is_empty()
                && self.reader.get_mut().write_all(std::mem::take(&mut out).as_bytes()).is_err()
                || live == 0
            {
                return;
            }
            match self.next() {
                "" => return,
                line if line.contains(OPEN) => out = out + &cancel(field(line, "client_order_id")) + "\n",
                line if is_final(line) => live -= 1,
                _ => {}
            }
        }
    }
}

/// Another client library, in a process that takes one command a line. See `benches/peer.py`.
pub struct Peer {
    pub name: &'static str,
    process: Process,
    answers: BufReader<std::process::ChildStdout>,
}

impl Peer {
    /// Those that `benches/run` has set up. Each gets the simulator for REST, and `ws` for its trade socket.
    pub fn names() -> Vec<&'static str> {
        let peers = [("ccxt", "PEER_PYTHON"), ("pybit", "PEER_PYTHON"), ("nautilus", "PEER_NAUTILUS")];
        peers.into_iter().filter(|(_, variable)| std::env::var_os(variable).is_some()).map(|(name, _)| name).collect()
    }

    /// `limited` keeps the library's own rate limiter on.
    pub fn start(name: &'static str, rest: std::net::SocketAddr, ws: &str, limited: bool) -> Peer {
        let mut command =
            Command::new(std::env::var(if name == "nautilus" { "PEER_NAUTILUS" } else { "PEER_PYTHON" }).unwrap());
        command.args((name != "nautilus").then_some("benches/peer.py")).args([
            name,
            &rest.to_string(),
            ws,
            &limited.to_string(),
        ]);
        let mut process = Process(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        let mut peer = Peer { name, answers: BufReader::new(process.0.stdout.take().unwrap()), process };
        peer.ask("latency 1");
        peer
    }

    pub fn ask(&mut self, command: &str) -> Vec<f64> {
        writeln!(self.process.0.stdin.as_ref().unwrap(), "{command}").unwrap();
        let mut answer = String::new();
        assert!(self.answers.read_line(&mut answer).unwrap() > 0, "{} has ended", self.name);
        answer.split_whitespace().map(|number| number.parse().unwrap()).collect()
    }

    /// CPU microseconds for each order, with many in flight.
    pub fn cost(&mut self, orders: u32) -> f64 {
        let before = self.process.cpu_seconds();
        self.ask(&format!("burst {orders}"));
        (self.process.cpu_seconds() - before) * 1e6 / f64::from(orders)
    }
}
