//! What the native API needs to know of the config.

use std::net::SocketAddr;
use std::sync::Arc;

use ordergate_engine::{AccountId, Policy};
use ordergate_protocol::Name;
use rustls::ServerConfig;
use secrecy::SecretString;

use crate::dialect::NewDialect;

/// The user that bots connect to the engine as. No process can run as it, so none takes a bot's name by the socket.
pub const BOT_UID: u32 = u32::MAX;

#[derive(Clone, Default)]
pub struct Settings {
    pub accounts: Vec<Served>,
    pub bots: Vec<Bot>,
}

/// An account whose native API is served.
#[derive(Clone)]
pub struct Served {
    pub id: AccountId,
    pub name: Name,
    /// As the config has them, wildcards included.
    pub markets: Vec<Name>,
    pub port: Port,
}

#[derive(Clone)]
pub struct Port {
    pub address: SocketAddr,
    pub certificate: Option<Certificate>,
    /// The API that is spoken there.
    pub dialect: NewDialect,
}

/// A strategy that has a local key.
#[derive(Clone)]
pub struct Bot {
    pub name: Name,
    pub key: LocalKey,
    pub policy: Policy,
}

#[derive(Clone)]
pub struct LocalKey {
    pub key: SecretString,
    pub secret: SecretString,
}

#[derive(Clone)]
pub struct Certificate(pub Arc<ServerConfig>);

impl Certificate {
    /// The chain and the key are PEM. The error starts with the key at fault.
    pub fn new(chain: &str, key: &str) -> Result<Certificate, String> {
        let (chain, key) = ordergate_io::read_identity(chain, key)?;
        let config = ServerConfig::builder_with_provider(ordergate_io::crypto())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|error| format!("key_file: it does not go with the certificate: {error}"))?;
        Ok(Certificate(Arc::new(config)))
    }
}

impl Settings {
    /// Whether both have the same ports. A reload can change everything else, certificates included.
    pub fn listens_as(&self, other: &Settings) -> bool {
        let port = |account: &Served| (account.id, account.port.address, account.port.certificate.is_some());
        self.accounts.iter().map(port).eq(other.accounts.iter().map(port))
    }
}
