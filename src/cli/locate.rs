//! Which config and which socket a command is about.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Args;
use ordergate_base::time::{ms, secs};
use ordergate_client::Client;
use ordergate_protocol::Hello;

use crate::config::{Config, DEFAULT_SOCKET, parts};

const LOCAL_CONFIG: &str = "ordergate.toml";
const SYSTEM_CONFIG: &str = "/etc/ordergate/ordergate.toml";
/// At 20 ms each, a second.
const LOOKS_FOR_SOCKET: u32 = 50;

#[derive(Args)]
pub(super) struct ConfigFile {
    /// [default: ./ordergate.toml if there is one, or else /etc/ordergate/ordergate.toml]
    #[arg(long, short, value_name = "FILE", env = "ORDERGATE_CONFIG", global = true)]
    config: Option<PathBuf>,
}

/// A config says which files are sent to which host as keys, so another user's is not taken up unasked.
fn local_config() -> Option<PathBuf> {
    let owner = std::fs::metadata(LOCAL_CONFIG).ok()?.uid();
    let before_sudo = std::env::var("SUDO_UID").ok().and_then(|uid| uid.parse().ok());
    if [Some(0), Some(nix::unistd::geteuid().as_raw()), before_sudo].contains(&Some(owner)) {
        return Some(LOCAL_CONFIG.into());
    }
    let _ =
        writeln!(std::io::stderr(), "warning: ./{LOCAL_CONFIG} is another user's; to use it, name it with --config");
    None
}

impl ConfigFile {
    fn chosen(&self) -> Option<PathBuf> {
        self.config.clone().or_else(local_config)
    }

    pub fn path(&self) -> PathBuf {
        self.chosen().unwrap_or(SYSTEM_CONFIG.into())
    }

    pub fn load(&self, secrets: bool) -> Result<Config, BadConfig> {
        Config::load(&self.path(), secrets).map_err(BadConfig)
    }
}

/// Exits with 2, which tells systemd that a restart cannot help.
#[derive(Debug)]
pub(super) struct BadConfig(pub String);

impl std::fmt::Display for BadConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadConfig {}

#[derive(Args)]
pub(super) struct Socket {
    /// The gateway's socket [default: the one in the config, or else /run/ordergate/ordergate.sock]
    #[arg(long, value_name = "PATH", env = "ORDERGATE_SOCKET", global = true)]
    socket: Option<PathBuf>,
    #[command(flatten)]
    pub config: ConfigFile,
}

impl Socket {
    pub fn path(&self) -> Result<PathBuf, BadConfig> {
        if let Some(socket) = &self.socket {
            return Ok(socket.clone());
        }
        match self.config.chosen() {
            // A strategy's user may have the variable set, and no right to read the system's config.
            Some(config) if config != Path::new(SYSTEM_CONFIG) => parts::socket(&config).map_err(BadConfig),
            // systemd's socket takes the place of the one in the config.
            _ if Path::new(DEFAULT_SOCKET).exists() => Ok(DEFAULT_SOCKET.into()),
            _ => Ok(parts::socket(Path::new(SYSTEM_CONFIG)).unwrap_or(DEFAULT_SOCKET.into())),
        }
    }

    pub async fn connect(&self, hello: Hello) -> anyhow::Result<Client> {
        let path = self.path()?;
        // A gateway that has just been started gets a moment to make its socket.
        for _ in 0..LOOKS_FOR_SOCKET {
            if path.exists() {
                break;
            }
            tokio::time::sleep(ms(20)).await;
        }
        let client = Client::connect(&path, hello).await;
        let mut client = client.with_context(|| format!("cannot use the gateway at {}", path.display()))?;
        client.reconnect_for(secs(2));
        Ok(client)
    }
}
