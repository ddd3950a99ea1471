//! Another client library, in a process that takes one command a line. See `benches/peer.py`.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use crate::rig::Process;

pub struct Peer {
    pub name: &'static str,
    pub process: Process,
    answers: BufReader<std::process::ChildStdout>,
}

impl Peer {
    /// Those that `benches/run` has set up.
    pub fn names() -> Vec<&'static str> {
        let peers = [("ccxt", "PEER_PYTHON"), ("pybit", "PEER_PYTHON"), ("nautilus", "PEER_NAUTILUS")];
        peers.into_iter().filter(|(_, variable)| std::env::var_os(variable).is_some()).map(|(name, _)| name).collect()
    }

    /// It reads the markets from the simulator at `rest`, and trades at `ws`. `limited` keeps its rate limiter on.
    pub fn start(name: &'static str, rest: SocketAddr, ws: &str, limited: bool) -> Peer {
        let mut command =
            Command::new(std::env::var(if name == "nautilus" { "PEER_NAUTILUS" } else { "PEER_PYTHON" }).unwrap());
        command.args((name != "nautilus").then_some("benches/peer.py")).args([
            name,
            &rest.to_string(),
            ws,
            &limited.to_string(),
        ]);
        command.env("SSL_CERT_FILE", crate::tls::file("ca"));
        let mut process = Process(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        let mut peer = Peer { name, answers: BufReader::new(process.0.stdout.take().unwrap()), process };
        peer.ask("latency 0");
        peer
    }

    pub fn ask(&mut self, command: &str) -> Vec<f64> {
        writeln!(self.process.0.stdin.as_ref().unwrap(), "{command}").unwrap();
        let mut answer = String::new();
        assert!(self.answers.read_line(&mut answer).unwrap() > 0, "{} has ended", self.name);
        answer.split_whitespace().map(|number| number.parse().unwrap()).collect()
    }
}
