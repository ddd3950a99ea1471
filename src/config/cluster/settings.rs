//! What a node needs to know of the config.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ordergate_io::{crypto, read_identity};
use ordergate_protocol::Name;
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ServerConfig};

use crate::net::{Origin, read_roots};

/// By part of the config, such as `accounts.main`.
pub(crate) type Digests = BTreeMap<String, String>;

#[derive(Clone)]
pub(crate) struct Settings {
    pub name: Name,
    pub node: Name,
    /// Without trailing slashes.
    pub etcd: Vec<String>,
    pub listen: SocketAddr,
    /// Where the other nodes reach this one.
    pub address: String,
    pub lease: Duration,
    /// How many bytes of the log stay in etcd.
    pub keep: u64,
    pub compact: Compact,
    pub tls: Option<PeerTls>,
    pub etcd_tls: Option<Arc<ClientConfig>>,
    pub digests: Digests,
    /// By account, where the config names the address that the venue sees.
    pub public_addresses: BTreeMap<Name, IpAddr>,
}

/// When the leader has etcd drop the history of all its keys.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Compact {
    /// Until another program is seen to use it.
    WhileAlone,
    Always,
    Never,
}

impl Settings {
    /// What only a restart can change. A reload may bring new certificates.
    pub fn fixed(&self) -> impl PartialEq + use<> {
        let Settings { name, node, etcd, listen, address, lease, tls, .. } = self.clone();
        (name, node, etcd, listen, address, lease, tls.is_some())
    }
}

/// Both ends of a connection between nodes show a certificate of the same CA.
#[derive(Clone)]
pub(crate) struct PeerTls {
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
}

fn mismatch(error: rustls::Error) -> String {
    format!("key_file: it does not go with the certificate: {error}")
}

fn roots(pem: &str) -> Result<Arc<rustls::RootCertStore>, String> {
    let roots = read_roots(pem).map_err(|error| format!("ca_file: {error:#}"))?;
    if roots.is_empty() { Err("ca_file: it holds no PEM certificate".into()) } else { Ok(roots) }
}

/// All is PEM, and `identity` is a certificate with its key. The error starts with the config's key at fault.
pub(super) fn client_tls(ca: &str, identity: Option<&(String, String)>) -> Result<Arc<ClientConfig>, String> {
    let builder = ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?.with_root_certificates(roots(ca)?);
    let Some((chain, key)) = identity else { return Ok(Arc::new(builder.with_no_client_auth())) };
    let (chain, key) = read_identity(chain, key)?;
    builder.with_client_auth_cert(chain, key).map(Arc::new).map_err(mismatch)
}

impl PeerTls {
    pub fn new(ca: &str, identity: &(String, String)) -> Result<PeerTls, String> {
        let client = client_tls(ca, Some(identity))?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots(ca)?, crypto()).build();
        let verifier = verifier.map_err(|error| format!("ca_file: {error}"))?;
        let (chain, key) = read_identity(&identity.0, &identity.1)?;
        let server = ServerConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_client_cert_verifier(verifier).with_single_cert(chain, key))
            .map_err(mismatch)?;
        Ok(PeerTls { client, server: Arc::new(server) })
    }
}

/// A host, by name or address, and a port.
pub(crate) fn parse_address(text: &str) -> Result<Origin, String> {
    let origin = url::Url::parse(&format!("tcp://{text}")).ok().and_then(|url| Origin::of(&url));
    origin
        .filter(|origin| origin.port > 0 && origin.to_string().eq_ignore_ascii_case(text))
        .ok_or(format!("`{text}` is not a host and a port, such as a.example:7101"))
}
