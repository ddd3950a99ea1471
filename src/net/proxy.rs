//! A tunnel through an HTTP CONNECT or SOCKS5 proxy.

use std::fmt;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use secrecy::{ExposeSecret, SecretString};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_socks::tcp::Socks5Stream;

use super::connect::Origin;

const MAX_HEAD: usize = 16 << 10;

#[derive(Clone)]
pub(crate) struct Proxy {
    pub kind: ProxyKind,
    pub host: String,
    pub port: u16,
    /// The user and the password.
    pub login: Option<(String, SecretString)>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ProxyKind {
    Connect,
    /// `resolves` says that the proxy looks the venue's name up.
    Socks {
        resolves: bool,
    },
}

impl PartialEq for Proxy {
    fn eq(&self, other: &Proxy) -> bool {
        (self.kind, &self.host, self.port, self.login()) == (other.kind, &other.host, other.port, other.login())
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Origin { host: self.host.clone(), port: self.port, tls: false }.fmt(f)
    }
}

impl Proxy {
    fn login(&self) -> Option<(&str, &str)> {
        self.login.as_ref().map(|(user, password)| (user.as_str(), password.expose_secret()))
    }

    /// Makes a stream to the proxy one to `target`.
    pub(super) async fn tunnel(&self, stream: &mut TcpStream, target: &Origin) -> Result<(), String> {
        if self.kind == ProxyKind::Connect {
            return self.http_connect(stream, target).await.map_err(|error| error.to_string());
        }
        let target = (target.host.as_str(), target.port);
        let tunnel = match self.login() {
            Some((user, password)) => {
                Socks5Stream::connect_with_password_and_socket(stream, target, user, password).await
            }
            None => Socks5Stream::connect_with_socket(stream, target).await,
        };
        tunnel.map(drop).map_err(|error| error.to_string())
    }

    async fn http_connect(&self, stream: &mut TcpStream, target: &Origin) -> anyhow::Result<()> {
        let mut request = format!("CONNECT {target} HTTP/1.1\r\nhost: {target}\r\n");
        if let Some((user, password)) = self.login() {
            request += &format!("proxy-authorization: Basic {}\r\n", STANDARD.encode(format!("{user}:{password}")));
        }
        stream.write_all(format!("{request}\r\n").as_bytes()).await?;
        // A byte at a time, since what follows the head is the venue's.
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            anyhow::ensure!(head.len() < MAX_HEAD, "its answer has no end");
            head.push(stream.read_u8().await.map_err(|_| anyhow::anyhow!("it closed the connection"))?);
        }
        // Its words are left out: they may echo the login.
        match String::from_utf8_lossy(&head).split_whitespace().nth(1).and_then(|status| status.parse::<u16>().ok()) {
            Some(200..=299) => Ok(()),
            Some(407) => anyhow::bail!("it answered 407, and wants another `proxy_user` or password"),
            Some(status) => anyhow::bail!("it answered {status}"),
            None => anyhow::bail!("its answer is not HTTP"),
        }
    }
}
