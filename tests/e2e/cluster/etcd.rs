//! An etcd of three members, on a loopback address of its own.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Child, Command, Stdio};

pub struct Etcd {
    pub host: Ipv4Addr,
    /// With it, clients need TLS and a certificate: the files of the CA, the members' certificate and its key.
    tls: Option<[String; 3]>,
    flags: &'static [&'static str],
    members: [Option<Child>; 3],
    folder: tempfile::TempDir,
}

/// So that fixed ports meet no other test's.
pub fn loopback_address() -> Ipv4Addr {
    Ipv4Addr::new(127, fastrand::u8(1..255), fastrand::u8(1..255), fastrand::u8(1..255))
}

impl Etcd {
    pub fn start(host: Ipv4Addr, tls: Option<[String; 3]>) -> Etcd {
        Etcd::with_flags(host, tls, &[])
    }

    pub fn with_flags(host: Ipv4Addr, tls: Option<[String; 3]>, flags: &'static [&'static str]) -> Etcd {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let mut etcd = Etcd { host, tls, flags, members: Default::default(), folder };
        (0..3).for_each(|member| etcd.revive(member));
        etcd
    }

    pub fn address(&self, member: usize) -> SocketAddr {
        (self.host, 12_379 + member as u16).into()
    }

    pub fn url(&self, member: usize) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address(member))
    }

    pub fn revive(&mut self, member: usize) {
        let peer = |member: usize| format!("http://{}:{}", self.host, 12_389 + member);
        let all = [0, 1, 2].map(|member| format!("m{member}={}", peer(member))).join(",");
        let mut command = Command::new("etcd");
        command.args(["--name", &format!("m{member}"), "--initial-cluster", &all]).current_dir(self.folder.path());
        command.args(["--listen-peer-urls", &peer(member), "--initial-advertise-peer-urls", &peer(member)]);
        command.args(["--listen-client-urls", &self.url(member), "--advertise-client-urls", &self.url(member)]);
        command.args(self.flags);
        if let Some([ca, cert, key]) = &self.tls {
            command.args(["--client-cert-auth", "--trusted-ca-file", ca, "--cert-file", cert, "--key-file", key]);
        }
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).stdout(Stdio::null()).stderr(Stdio::null());
        self.members[member] = Some(command.spawn().expect("this needs etcd, as in Debian's etcd-server"));
    }

    pub fn kill(&mut self, member: usize) {
        if let Some(mut child) = self.members[member].take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        (0..3).for_each(|member| self.kill(member));
    }
}
