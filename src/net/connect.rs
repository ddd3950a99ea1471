//! Opens a connection to a venue's host: name lookup, source address, proxy and TLS. Every error names its step and host.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::Context;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use ordergate_base::time::ms;
use ordergate_io::{Transport, crypto};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::{TcpSocket, TcpStream};
use tokio_rustls::TlsConnector;
use url::Url;

use super::proxy::{Proxy, ProxyKind};

/// How long one of a host's addresses is tried alone, before the next is tried beside it.
const HEAD_START: Duration = ms(300);

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

pub(crate) fn read_roots(pem: &str) -> anyhow::Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(pem.as_bytes()) {
        roots.add(certificate.context("`ca_file` is not PEM")?).context("`ca_file` holds an unusable certificate")?;
    }
    Ok(Arc::new(roots))
}

/// How an account's connections leave the host.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Egress {
    /// PEM certificates to trust in place of the system's.
    pub roots: Option<String>,
    pub proxy: Option<Proxy>,
    pub source: Option<IpAddr>,
    /// The address that the venue sees, if the operator has named it.
    pub public: Option<IpAddr>,
    pub version: Option<IpVersion>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum IpVersion {
    V4,
    V6,
}

impl IpVersion {
    pub fn of(address: IpAddr) -> IpVersion {
        if address.is_ipv4() { IpVersion::V4 } else { IpVersion::V6 }
    }
}

/// What a connection is to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Origin {
    /// An IPv6 address has no brackets.
    pub host: String,
    pub port: u16,
    pub tls: bool,
}

impl Origin {
    pub fn of(url: &Url) -> Option<Origin> {
        let host = url.host_str()?.trim_matches(['[', ']']).to_owned();
        Some(Origin { host, port: url.port_or_known_default()?, tls: matches!(url.scheme(), "https" | "wss") })
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Origin { host, port, .. } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

pub(crate) struct Connector {
    egress: Egress,
    tls: TlsConnector,
}

impl Connector {
    pub fn new(egress: &Egress) -> anyhow::Result<Connector> {
        let roots = egress.roots.as_deref().map_or_else(|| Ok(SYSTEM_ROOTS.clone()), read_roots)?;
        let versions = ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions()?;
        let tls = Arc::new(versions.with_root_certificates(roots).with_no_client_auth());
        Ok(Connector { egress: egress.clone(), tls: tls.into() })
    }

    /// One that goes the direct way.
    pub fn with_tls(tls: Arc<ClientConfig>) -> Connector {
        Connector { egress: Egress::default(), tls: tls.into() }
    }

    pub async fn open(&self, origin: &Origin) -> Result<Box<dyn Transport>, String> {
        let addresses = self.first_hop(origin).await?;
        let stream = self.connect(origin, &addresses).await?;
        self.secure(origin, stream).await
    }

    /// The addresses to connect to: the proxy's, or else the host's own.
    pub async fn first_hop(&self, origin: &Origin) -> Result<Vec<SocketAddr>, String> {
        match &self.egress.proxy {
            Some(proxy) => self.look_up(&proxy.host, proxy.port).await,
            None => self.look_up(&origin.host, origin.port).await,
        }
    }

    async fn look_up(&self, host: &str, port: u16) -> Result<Vec<SocketAddr>, String> {
        let found = tokio::net::lookup_host((host, port)).await;
        let mut addresses: Vec<_> = found.map_err(|error| format!("cannot look up {host}: {error}"))?.collect();
        if let Some(version) = self.egress.version {
            addresses.retain(|address| IpVersion::of(address.ip()) == version);
            if addresses.is_empty() {
                return Err(format!("{host} has no IPv{} address", if version == IpVersion::V4 { 4 } else { 6 }));
            }
        }
        // The two versions take turns, so that one which is broken costs a single head start.
        let is_first_kind = |address: &SocketAddr| address.is_ipv4() == addresses[0].is_ipv4();
        let (first, second): (Vec<SocketAddr>, Vec<SocketAddr>) = addresses.iter().copied().partition(is_first_kind);
        Ok((0..addresses.len()).flat_map(|index| [first.get(index), second.get(index)]).flatten().copied().collect())
    }

    /// A stream to the host, by way of the proxy if there is one.
    pub async fn connect(&self, origin: &Origin, addresses: &[SocketAddr]) -> Result<TcpStream, String> {
        let from = self.egress.source.map_or(String::new(), |source| format!(" from {source}"));
        let stream = self.race(addresses).await;
        let Some(proxy) = &self.egress.proxy else {
            return stream.map_err(|error| format!("cannot connect to {origin}{from}: {error}"));
        };
        let stream = stream.map_err(|error| format!("cannot connect to the proxy {proxy}{from}: {error}"))?;
        let mut target = origin.clone();
        if proxy.kind == (ProxyKind::Socks { resolves: false })
            && let Some(address) = self.look_up(&origin.host, origin.port).await?.first()
        {
            target.host = address.ip().to_string();
        }
        let tunnel = proxy.tunnel(stream, &target).await;
        tunnel.map_err(|why| format!("the proxy {proxy} does not connect to {origin}: {why}"))
    }

    async fn race(&self, addresses: &[SocketAddr]) -> std::io::Result<TcpStream> {
        let mut untried = addresses.iter();
        let mut attempts = FuturesUnordered::new();
        let mut failure = std::io::ErrorKind::AddrNotAvailable.into();
        loop {
            attempts.extend(untried.next().map(|address| self.attempt(*address)));
            match tokio::time::timeout(HEAD_START, attempts.next()).await {
                Ok(Some(Ok(stream))) => return Ok(stream),
                Ok(Some(Err(error))) => failure = error,
                Ok(None) => return Err(failure),
                Err(_) => {}
            }
        }
    }

    async fn attempt(&self, address: SocketAddr) -> std::io::Result<TcpStream> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        if let Some(source) = self.egress.source {
            socket.bind(SocketAddr::new(source, 0))?;
        }
        socket.set_nodelay(true)?;
        socket.connect(address).await
    }

    /// Adds TLS, if the origin has it.
    pub async fn secure(&self, origin: &Origin, stream: TcpStream) -> Result<Box<dyn Transport>, String> {
        if !origin.tls {
            return Ok(Box::new(stream));
        }
        let name = ServerName::try_from(origin.host.clone()).map_err(|_| format!("{origin} is no name for TLS"))?;
        let stream = self.tls.connect(name, stream).await;
        Ok(Box::new(stream.map_err(|error| format!("TLS with {origin} failed: {error}"))?))
    }
}
