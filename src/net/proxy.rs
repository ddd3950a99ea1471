//! A tunnel through an HTTP CONNECT or SOCKS5 proxy.

use std::fmt;

use anyhow::{anyhow, bail, ensure};
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use futures::TryFutureExt;
use futures::future::try_join;
use hyper::Request;
use hyper::client::conn::http1::Builder;
use hyper::header::{HOST, PROXY_AUTHORIZATION};
use hyper_util::rt::TokioIo;
use secrecy::{ExposeSecret, SecretString};
use tokio::net::TcpStream;
use tokio_socks::tcp::Socks5Stream;

use super::connect::Origin;

/// The longest answer to a CONNECT, in bytes.
const MAX_HEAD: usize = 16 << 10;
/// About as many as fit in that.
const MAX_HEADERS: usize = 4096;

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

    /// Turns a stream to the proxy into one to `target`.
    pub(super) async fn tunnel(&self, stream: TcpStream, target: &Origin) -> anyhow::Result<TcpStream> {
        match self.kind {
            ProxyKind::Connect => self.http_connect(stream, target).await,
            ProxyKind::Socks { .. } => self.socks_connect(stream, target).await,
        }
    }

    async fn socks_connect(&self, stream: TcpStream, target: &Origin) -> anyhow::Result<TcpStream> {
        let target = (target.host.as_str(), target.port);
        let tunnel = match self.login() {
            Some((user, password)) => {
                Socks5Stream::connect_with_password_and_socket(stream, target, user, password).await?
            }
            None => Socks5Stream::connect_with_socket(stream, target).await?,
        };
        Ok(tunnel.into_inner())
    }

    /// No error quotes the proxy's words, which may echo the login.
    async fn http_connect(&self, stream: TcpStream, target: &Origin) -> anyhow::Result<TcpStream> {
        let mut request = Request::connect(target.to_string()).header(HOST, target.to_string());
        if let Some((user, password)) = self.login() {
            let login = STANDARD.encode(format!("{user}:{password}"));
            request = request.header(PROXY_AUTHORIZATION, format!("Basic {login}"));
        }
        let request = request.body(String::new())?;
        let mut http = Builder::new();
        http.max_buf_size(MAX_HEAD).max_headers(MAX_HEADERS);
        let (mut sender, connection) = http.handshake(TokioIo::new(stream)).await?;
        // Once the sender is dropped, the connection hands back its stream.
        let asking = async move {
            match sender.send_request(request).await.map_err(why_unanswered)?.status().as_u16() {
                200..=299 => Ok(()),
                407 => bail!("it answered 407, and wants another `proxy_user` or password"),
                status => bail!("it answered {status}"),
            }
        };
        let ((), tunnel) = try_join(asking, connection.without_shutdown().map_err(why_unanswered)).await?;
        // In TLS and in HTTP the client speaks first, so these bytes cannot be the venue's.
        ensure!(tunnel.read_buf.is_empty(), "it sent more than its answer");
        Ok(tunnel.io.into_inner())
    }
}

fn why_unanswered(error: hyper::Error) -> anyhow::Error {
    if error.is_parse_too_large() {
        anyhow!("its answer has no end")
    } else if error.is_parse() {
        anyhow!("its answer is not HTTP")
    } else {
        anyhow!("it closed the connection")
    }
}
