//! The processes of the cluster demo: three etcd members and three nodes, all on loopback.

use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::Context;

pub(super) const NODES: [&str; 3] = ["a", "b", "c"];

/// Killed when dropped.
pub(super) struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(super) struct Hosts {
    pub members: [Option<Process>; 3],
    pub nodes: [Option<Process>; 3],
    /// Where each member listens to its clients, and to the other members.
    client_ports: [u16; 3],
    peer_ports: [u16; 3],
    node_ports: [u16; 3],
    account: String,
    folder: tempfile::TempDir,
}

fn url(port: u16) -> String {
    format!("http://127.0.0.1:{port}")
}

/// Ports below those that the kernel hands out, so that each is still free when its process starts again.
fn free_ports() -> anyhow::Result<[[u16; 3]; 3]> {
    let first = fastrand::u16(20_000..30_000);
    let free: Vec<_> =
        (first..first + 1000).filter(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).take(9).collect();
    free.as_chunks().0.try_into().context("there are no free ports")
}

impl Hosts {
    /// `account` is the config's table for it.
    pub fn new(account: String) -> anyhow::Result<Hosts> {
        let [client_ports, peer_ports, node_ports] = free_ports()?;
        Ok(Hosts {
            members: Default::default(),
            nodes: Default::default(),
            client_ports,
            peer_ports,
            node_ports,
            account,
            folder: tempfile::tempdir()?,
        })
    }

    pub fn socket(&self, node: usize) -> PathBuf {
        self.folder.path().join(format!("{}.sock", NODES[node]))
    }

    /// No variable of the user's may point it at a real gateway, venue or etcd.
    fn spawn(&self, command: &mut Command) -> std::io::Result<Option<Process>> {
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path))).current_dir(self.folder.path());
        Ok(Some(Process(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?)))
    }

    pub fn start_member(&mut self, member: usize) -> anyhow::Result<()> {
        let client = url(self.client_ports[member]);
        let peer = url(self.peer_ports[member]);
        let all = [0, 1, 2].map(|member| format!("m{member}={}", url(self.peer_ports[member]))).join(",");
        let flags = format!(
            "--name m{member} --initial-cluster {all} --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} \
             --listen-client-urls {client} --advertise-client-urls {client}"
        );
        let spawned = self.spawn(Command::new("etcd").args(flags.split_whitespace()));
        self.members[member] = spawned.context("cannot run `etcd`; on Debian, install the package etcd-server")?;
        Ok(())
    }

    pub fn start_node(&mut self, node: usize) -> anyhow::Result<()> {
        let name = NODES[node];
        let etcd = self.client_ports.map(url);
        let port = self.node_ports[node];
        let account = &self.account;
        let cluster =
            format!("[cluster]\nname = 'demo'\nnode = '{name}'\netcd = {etcd:?}\nlisten = '127.0.0.1:{port}'");
        let path = self.folder.path().join(format!("{name}.toml"));
        std::fs::write(&path, format!("socket = '{name}.sock'\nstate_dir = '{name}'\n{cluster}\n{account}"))?;
        self.nodes[node] = self.spawn(Command::new(std::env::current_exe()?).args(["run", "--config"]).arg(path))?;
        Ok(())
    }
}
