//! Starts gateways and simulators, and talks to them.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use ordergate::sim::Simulator;
pub use ordergate::sim::facts;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use serde_json::{Value, json};

pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_for<T>(mut condition: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = condition() {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "the condition did not come true");
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    wait_for(|| condition().then_some(()));
}

pub fn ordergate(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ordergate"));
    command.args(args).env_clear().stdin(Stdio::null());
    command
}

pub fn text(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

/// Killed when dropped.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    pub fn exit(&mut self) -> ExitStatus {
        wait_for(|| self.0.try_wait().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn venue_names() -> impl Iterator<Item = &'static str> {
    ordergate::sim::venues().map(|venue| venue.name)
}

pub fn market(venue: &str) -> &'static str {
    facts(venue).markets.eth
}

pub fn has_stops(venue: &str) -> bool {
    facts(venue).orders.stops.is_some()
}

pub fn account(name: &str, venue: &str, address: SocketAddr) -> String {
    format!(
        "[accounts.{name}]\nvenue = '{venue}'\nmarkets = ['{}']\napi_key = 'demo'\napi_secret = 'demo'\n\
         endpoints = {{ rest = 'http://{address}', ws = 'ws://{address}' }}\n",
        market(venue)
    )
}

/// A folder with a config, and the gateway that runs on it.
pub struct Gateway {
    pub process: Option<Process>,
    pub folder: tempfile::TempDir,
}

impl Gateway {
    pub fn prepare(config: &str) -> Gateway {
        let gateway = Gateway { process: None, folder: tempfile::tempdir().unwrap() };
        gateway.configure(config);
        gateway
    }

    pub fn configure(&self, config: &str) {
        std::fs::write(self.path("og.toml"), format!("socket = 'og.sock'\nstate_dir = 'state'\n{config}")).unwrap();
    }

    pub fn run(config: &str) -> Gateway {
        let mut gateway = Gateway::prepare(config);
        gateway.start();
        gateway
    }

    /// A simulator, and a gateway whose account `main` is on it. `more` continues that account's table.
    pub fn on(venue: &str, flags: &[&str], more: &str) -> (Simulator, Gateway) {
        let sim = Simulator::start(venue, flags).unwrap();
        let gateway = Gateway::run(&(account("main", venue, sim.address()) + more));
        (sim, gateway)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A command that uses this gateway's config and socket.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = ordergate(args);
        command.env("ORDERGATE_CONFIG", self.path("og.toml")).env("ORDERGATE_SOCKET", self.path("og.sock"));
        command
    }

    pub fn spawn(&mut self, mut command: Command) {
        let log = std::fs::File::options().create(true).append(true).open(self.path("log")).unwrap();
        self.process = Some(Process(command.stderr(log).spawn().unwrap()));
    }

    pub fn start(&mut self) {
        self.spawn(self.command(&["run"]));
        self.connect();
    }

    pub fn stop(&mut self) -> ExitStatus {
        let mut process = self.process.take().unwrap();
        process.signal(Signal::SIGTERM);
        process.exit()
    }

    /// A thread of its own writes the log, so this is whole only once the gateway has stopped.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        wait_until(|| self.log().contains(text));
    }

    pub fn connect(&self) -> Peer {
        let stream = wait_for(|| UnixStream::connect(self.path("og.sock")).ok());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Peer { stream: BufReader::new(stream), kept: VecDeque::new(), last_id: 0 }
    }

    pub fn status(&self) -> Value {
        self.connect().call(json!({"op": "status"}))
    }

    /// A strategy, once every account is ready.
    pub fn strategy(&self, name: &str) -> Peer {
        wait_until(|| {
            let accounts = self.status()["accounts"].as_object().unwrap().clone();
            !accounts.is_empty() && accounts.values().all(|account| account["state"] == "ready")
        });
        self.join(name)
    }

    /// A strategy, whatever state the accounts are in.
    pub fn join(&self, name: &str) -> Peer {
        let mut peer = self.connect();
        assert_eq!(peer.call(json!({"op": "hello", "strategy": name}))["ok"], true);
        peer
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.log().lines().rev().take(30).collect::<Vec<_>>().iter().rev().for_each(|line| println!("{line}"));
        }
    }
}

pub struct Peer {
    pub stream: BufReader<UnixStream>,
    kept: VecDeque<Value>,
    last_id: u64,
}

/// A buy that is too far from the simulator's price to fill.
pub fn order(account: &str, venue: &str, id: &str) -> Value {
    json!({"op": "place", "account": account, "market": market(venue), "client_order_id": id, "side": "buy", "price": "2400", "qty": "1", "ttl_ms": 60_000})
}

impl Peer {
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// `None` when the gateway has closed the connection.
    pub fn read(&mut self) -> Option<Value> {
        let mut line = String::new();
        match self.stream.read_line(&mut line) {
            Err(error) if error.kind() != std::io::ErrorKind::ConnectionReset => panic!("{error}"),
            _ => line.ends_with('\n').then(|| serde_json::from_str(&line).unwrap()),
        }
    }

    /// The first message that passes the test. Others are kept for later.
    pub fn find(&mut self, test: impl Fn(&Value) -> bool) -> Value {
        if let Some(at) = self.kept.iter().position(&test) {
            return self.kept.remove(at).unwrap();
        }
        let start = Instant::now();
        loop {
            assert!(start.elapsed() < PATIENCE, "it did not come");
            match self.read().expect("the gateway closed the connection") {
                message if test(&message) => return message,
                message => self.kept.push_back(message),
            }
        }
    }

    pub fn call(&mut self, mut request: Value) -> Value {
        self.last_id += 1;
        let id = self.last_id;
        request["id"] = id.into();
        self.write(format!("{request}\n"));
        self.find(|message| message["id"] == id)
    }

    pub fn order_event(&mut self, id: &str, state: &str) -> Value {
        self.find(|message| message["client_order_id"] == id && message["state"] == state)
    }

    /// Places an order, and waits until it is open.
    pub fn rest(&mut self, account: &str, venue: &str, id: &str) {
        let reply = self.call(order(account, venue, id));
        assert_eq!(reply["ok"], true, "{reply}");
        self.order_event(id, "open");
    }
}

/// The whole response to a request without a body.
pub fn http(address: SocketAddr, method_and_path: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    let mut response = String::new();
    write!(stream, "{method_and_path} HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

/// Those that the alerts or the dashboard use, and that this page of metrics lacks.
pub fn missing_metrics(page: &str) -> Vec<String> {
    let used = ["config/alerts.yml", "config/grafana.json"].map(|path| std::fs::read_to_string(path).unwrap()).concat();
    let names = used.split(|c: char| !c.is_ascii_lowercase() && c != '_').filter(|word| word.starts_with("ordergate_"));
    let is_there = |name: &&str| page.contains(&format!("\n{name}{{")) || page.contains(&format!("\n{name} "));
    names.filter(|name| !is_there(name)).map(str::to_owned).collect()
}

pub fn authority() -> CertifiedIssuer<'static, KeyPair> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}
