//! Starts a cluster, cuts it up, and asks its etcd.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use ordergate::sim::Simulator;
use serde_json::{Value, json};

use super::etcd::{Etcd, loopback_address};
use super::proxy::Proxy;
use crate::load::{Strategy, Style};
use crate::rig::*;
pub use crate::venues::rails::{CLUSTER_FLAGS as RAILS, CLUSTER_LIMITS as RAILS_LIMITS};

pub const NAMES: [&str; 3] = ["a", "b", "c"];

pub struct Cluster {
    pub nodes: Vec<Gateway>,
    /// By node, if the test has asked for them.
    pub ways: Vec<Ways>,
    pub etcd: Etcd,
    pub sim: Simulator,
    pub venue: &'static str,
}

pub struct Ways {
    pub to_etcd: [Proxy; 3],
    pub from_nodes: Proxy,
    pub to_websockets: Proxy,
}

impl Cluster {
    /// No node has a config yet.
    pub fn on(venue: &'static str, flags: &[&str]) -> Cluster {
        Cluster::with(Etcd::start(loopback_address(), None), venue, flags)
    }

    pub fn with(etcd: Etcd, venue: &'static str, flags: &[&str]) -> Cluster {
        let nodes = NAMES.map(|_| Gateway::prepare("")).into();
        let sim = Simulator::start(venue, flags).unwrap();
        Cluster { nodes, ways: Vec::new(), etcd, sim, venue }
    }

    /// Three nodes on Rails, of which the first leads.
    pub fn on_rails(proxied: bool) -> Cluster {
        let mut cluster = Cluster::on("rails", &RAILS);
        if proxied {
            cluster.add_proxies();
        }
        cluster.start_all("", "", RAILS_LIMITS);
        cluster
    }

    pub fn port(&self, first: u16, node: usize) -> SocketAddr {
        (self.etcd.host, first + node as u16).into()
    }

    pub fn listen(&self, node: usize) -> SocketAddr {
        self.port(7101, node)
    }

    pub fn metrics(&self, node: usize) -> SocketAddr {
        self.port(9464, node)
    }

    pub fn add_proxies(&mut self) {
        let proxy = |to| Proxy::start(self.etcd.host.into(), to);
        let ways = |node| Ways {
            to_etcd: [0, 1, 2].map(|member| proxy(self.etcd.address(member))),
            from_nodes: proxy(self.listen(node)),
            to_websockets: proxy(self.sim.address()),
        };
        self.ways = (0..3).map(ways).collect();
    }

    /// `top` begins the file, `table` continues `[cluster]`, and `more` continues the account `main`.
    pub fn config(&self, node: usize, top: &str, table: &str, more: &str) -> String {
        let mut account = account("main", self.venue, self.sim.address());
        let mut table = table.to_owned();
        let mut etcd = [0, 1, 2].map(|member| self.etcd.url(member));
        if let Some(ways) = self.ways.get(node) {
            etcd = ways.to_etcd.each_ref().map(|proxy| format!("http://{}", proxy.address));
            account = account
                .replace(&format!("ws://{}", self.sim.address()), &format!("ws://{}", ways.to_websockets.address));
            table += &format!("\nadvertise = '{}'", ways.from_nodes.address);
        }
        let name = NAMES[node];
        let listen = self.listen(node);
        let metrics = self.metrics(node);
        format!(
            "metrics = '{metrics}'\n{top}\n[cluster]\nname = 'desk'\nnode = '{name}'\netcd = {etcd:?}\nlisten = '{listen}'\n{table}\n{account}{more}"
        )
    }

    pub fn start_node(&mut self, node: usize, config: &str) {
        self.nodes[node].configure(config);
        self.nodes[node].start();
    }

    pub fn start_all(&mut self, top: &str, table: &str, more: &str) {
        self.start_each(|cluster, node| cluster.config(node, top, table, more));
    }

    pub fn start_each(&mut self, config: impl Fn(&Cluster, usize) -> String) {
        for node in 0..3 {
            self.start_node(node, &config(self, node));
            self.await_role(node, if node == 0 { "leader" } else { "standby" });
        }
        assert_eq!(self.await_whole(), 0);
    }

    /// As the node itself sees it. Unlike `status`, this waits for no leader.
    pub fn role(&self, node: usize) -> String {
        let page = self.health(node);
        let line = format!("\n{} is ", NAMES[node]);
        let rest = page.split_once(&line).map_or("", |(_, rest)| rest);
        rest.chars().take_while(char::is_ascii_lowercase).collect()
    }

    pub fn health(&self, node: usize) -> String {
        wait_for(|| TcpStream::connect(self.metrics(node)).ok());
        http(self.metrics(node), "GET /health")
    }

    #[track_caller]
    pub fn await_role(&self, node: usize, role: &str) {
        wait_slowly(|| self.role(node) == role);
    }

    /// Until one node leads, is ready, and sees the two others as standbys. Returns that one.
    #[track_caller]
    pub fn await_whole(&self) -> usize {
        let is_whole = |node: &usize| {
            let page = self.health(*node);
            page.contains("200 OK")
                && page.contains(&format!("{} is leader", NAMES[*node]))
                && page.matches("is standby").count() == 2
        };
        let mut leader = None;
        wait_slowly(|| {
            leader = (0..3).find(is_whole);
            leader.is_some()
        });
        leader.unwrap()
    }

    /// One strategy on each node.
    pub fn load(&self, style: Style) -> Vec<Strategy> {
        let start = |node: usize| Strategy::start(self.nodes[node].path("og.sock"), NAMES[node], self.venue, style);
        let strategies: Vec<_> = (0..3).map(start).collect();
        await_trading(&strategies);
        strategies
    }

    pub fn count(&self, key: &str) -> u64 {
        self.sim.stats()[key].as_u64().unwrap_or(0)
    }

    /// The longest time for which the venue accepted no order, from now until it does after `work`.
    pub fn longest_pause(sim: &Simulator, work: impl FnOnce()) -> Duration {
        let (done, is_done) = std::sync::mpsc::channel::<()>();
        let watch = move || {
            let mut count = sim.stats()["accepted"].clone();
            let mut since = Instant::now();
            let mut longest = Duration::ZERO;
            wait_for(|| {
                let is_over = is_done.try_recv() != Err(std::sync::mpsc::TryRecvError::Empty);
                let now = sim.stats()["accepted"].clone();
                if now == count {
                    return None;
                }
                longest = longest.max(since.elapsed());
                since = Instant::now();
                count = now;
                is_over.then_some(longest)
            })
        };
        std::thread::scope(|scope| {
            let watcher = scope.spawn(watch);
            work();
            drop(done);
            watcher.join().unwrap()
        })
    }

    pub fn cut_from_etcd(&self, node: usize) {
        self.ways[node].to_etcd.iter().for_each(|proxy| proxy.cut(""));
    }

    pub fn cut_from_nodes(&self, node: usize) {
        for (other, ways) in self.ways.iter().enumerate() {
            ways.from_nodes.cut(&if other == node { String::new() } else { format!(r#""node":"{}""#, NAMES[node]) });
        }
    }

    pub fn heal(&self) {
        for ways in &self.ways {
            ways.to_etcd.iter().chain([&ways.from_nodes, &ways.to_websockets]).for_each(Proxy::heal);
        }
    }

    pub fn ask_etcd(&self, member: usize, path: &str, body: Value) -> Value {
        let mut stream = TcpStream::connect(self.etcd.address(member)).unwrap();
        let body = body.to_string();
        let mut reply = String::new();
        write!(stream, "POST /v3/{path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        serde_json::from_str(reply.split_once("\r\n\r\n").unwrap().1).unwrap()
    }

    /// Each key and value.
    pub fn dump_etcd(&self) -> Vec<(String, Vec<u8>)> {
        let reply = self.ask_etcd(0, "kv/range", every_key());
        let read = |text: &Value| STANDARD.decode(text.as_str().unwrap()).unwrap();
        let rows = reply["kvs"].as_array().unwrap().iter();
        rows.map(|row| (String::from_utf8(read(&row["key"])).unwrap(), read(&row["value"]))).collect()
    }

    pub fn etcd_leader(&self) -> usize {
        let leads = |member: &usize| {
            let status = self.ask_etcd(*member, "maintenance/status", json!({}));
            status["leader"] == status["header"]["member_id"]
        };
        wait_for(|| (0..3).find(leads))
    }

    /// No node has met an order with the cluster's tag that it knew nothing of.
    pub fn assert_no_orphan(&self) {
        for log in self.nodes.iter().map(Gateway::log) {
            assert!(!log.contains("has no owner") && !log.contains("another gateway"), "{log}");
        }
    }
}

pub fn every_key() -> Value {
    json!({"key": "AA==", "range_end": "AA=="})
}

/// For conditions that are costly to test.
#[track_caller]
pub fn wait_slowly(mut condition: impl FnMut() -> bool) {
    wait_until(|| {
        std::thread::sleep(Duration::from_millis(30));
        condition()
    });
}

/// Until the venue has taken some more orders of each.
#[track_caller]
pub fn await_trading(strategies: &[Strategy]) {
    let before: Vec<_> = strategies.iter().map(Strategy::accepted).collect();
    wait_until(|| strategies.iter().zip(&before).all(|(strategy, before)| strategy.accepted() >= before + 5));
}

pub fn holds(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}
