//! Reads and validates the config. Every error starts with the key at fault.

mod account;
pub(crate) mod cluster;
mod file;
mod native;
mod network;
pub(crate) mod parts;
mod peers;
mod risk;
mod secrets;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use ordergate_base::text::{is_name, listed, printable};
use ordergate_base::time::secs;
use ordergate_engine::{AccountSettings, Policy, Settings};
use ordergate_native::{BOT_UID, Bot, Served};
use ordergate_protocol::Name;
use ordergate_venue::wildcard::overlaps;
use secrecy::ExposeSecret;

use self::file::{File, Span, Whole};
pub(crate) use self::peers::Peers;
use crate::net::Egress;

pub(crate) const DEFAULT_SOCKET: &str = "/run/ordergate/ordergate.sock";
const DEFAULT_STATE_DIR: &str = "/var/lib/ordergate";
const BAD_NAME: &str = "a name is 1 to 64 letters, digits or any of - _ . : @";
/// What fits into `sockaddr_un`.
const LONGEST_SOCKET_PATH: usize = 107;
const DAY: u64 = 86_400;

#[derive(Clone)]
pub(crate) struct Config {
    pub socket: PathBuf,
    pub state_dir: PathBuf,
    pub metrics: Option<SocketAddr>,
    pub log_format: LogFormat,
    pub retention: Duration,
    pub shutdown_timeout: Duration,
    pub busy_poll: Duration,
    /// The core that the run loop is tied to.
    pub cpu: Option<u32>,
    pub peers: Peers,
    pub engine: Settings,
    /// By account.
    pub egresses: Vec<Egress>,
    pub native: ordergate_native::Settings,
    pub cluster: Option<cluster::Settings>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

/// Where a config's relative paths and variables are looked up.
struct Context {
    folder: PathBuf,
    env: BTreeMap<String, String>,
    /// Without this, keys and secrets are not read, and the config cannot be run.
    secrets: bool,
    /// On a reload: when the daemon last read the config.
    last_read: Option<SystemTime>,
}

impl Context {
    fn of(config: &Path) -> Context {
        let env = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
            .collect();
        Context { folder: config.parent().unwrap_or(Path::new("")).to_owned(), env, secrets: true, last_read: None }
    }

    /// A relative path starts from the config's folder, and `~/` from the user's home.
    fn path(&self, written: &Path) -> Result<PathBuf, String> {
        let Some(first) = shell_prefix(written) else { return Ok(self.folder.join(written)) };
        match (written.strip_prefix("~"), self.env.get("HOME")) {
            (Ok(rest), Some(home)) => Ok(Path::new(home).join(rest)),
            (Ok(_), None) => Err("it begins with `~`, and the variable HOME is not set; write the whole path".into()),
            (Err(_), _) => Err(format!("`{first}` is not expanded; write the whole path")),
        }
    }

    /// It refuses a path that could mean two folders: a start in the wrong one would leave the journal behind.
    fn state_dir(&self, written: &Path) -> Result<PathBuf, String> {
        let literal = self.folder.join(written);
        if shell_prefix(written).is_some() && literal.exists() {
            return Err(format!(
                "a folder is literally named {}, and may hold the journal; move it, or write `./{}` to use it",
                literal.display(),
                written.display()
            ));
        }
        self.path(written)
    }
}

/// The first part of a path, if a shell would expand it.
fn shell_prefix(path: &Path) -> Option<&str> {
    path.iter().next()?.to_str().filter(|first| first.starts_with(['~', '$']))
}

impl Config {
    pub fn load(path: &Path, secrets: bool) -> Result<Config, String> {
        Config::read(path, &Context { secrets, ..Context::of(path) })
    }

    /// As [`Config::load`], but it fails rather than take an outdated copy of a key file.
    pub fn reload(path: &Path, last_read: SystemTime) -> Result<Config, String> {
        Config::read(path, &Context { last_read: Some(last_read), ..Context::of(path) })
    }

    fn read(path: &Path, context: &Context) -> Result<Config, String> {
        let config = File::read(path, &context.env).and_then(|file| Config::resolve(file, context));
        config.map_err(|error| printable(&format!("{}: {error}", path.display()), 2000))
    }

    /// A config that no file and no variable has a part in.
    pub fn from_text(text: &str) -> Result<Config, String> {
        let context = Context { folder: PathBuf::new(), env: BTreeMap::new(), secrets: true, last_read: None };
        Config::resolve(File::parse(text, &context.env)?, &context)
    }

    fn resolve(file: File, context: &Context) -> Result<Config, String> {
        if file.accounts.is_empty() {
            return Err("accounts: there is none; add an [accounts.NAME] table".into());
        }
        let mut accounts = Vec::<AccountSettings>::new();
        let mut egresses = Vec::new();
        let mut native = ordergate_native::Settings::default();
        for (name, account) in file.accounts {
            let port = native::port(&account, context).map_err(|error| format!("accounts.{name}.{error}"))?;
            let (account, egress) =
                account::resolve(&name, account, context).map_err(|error| format!("accounts.{name}.{error}"))?;
            let new = &account.venue;
            let same = |old: &ordergate_venue::Settings| {
                (&old.adapter.name, &old.rest, old.key.expose_secret())
                    == (&new.adapter.name, &new.rest, new.key.expose_secret())
            };
            if let Some(first) = accounts.iter().find(|other| context.secrets && same(&other.venue)) {
                return Err(format!(
                    "accounts.{name}: it has the same key as {}, and the two would each spend the whole limit",
                    first.name
                ));
            }
            let served = |port| Served { id: accounts.len(), name, markets: account.venue.markets.clone(), port };
            native.accounts.extend(port.map(served));
            accounts.push(account);
            egresses.push(egress);
        }
        network::assign_addresses(&mut accounts, &egresses);
        check_room(&accounts)?;
        let mut strategies = BTreeMap::new();
        for (name, mut strategy) in file.strategies {
            let at_fault = |error| format!("strategies.{name}.{error}");
            let key = native::local_key(&name, &mut strategy, context).map_err(at_fault)?;
            let mut policy = policy(&name, strategy, &accounts).map_err(at_fault)?;
            if let Some(key) = key {
                let has_same_key = |other: &&Bot| other.key.key.expose_secret() == key.key.expose_secret();
                if let Some(first) = native.bots.iter().find(has_same_key)
                    && context.secrets
                {
                    return Err(at_fault(format!(
                        "api_key: {} has the same, and a key names one strategy",
                        first.name
                    )));
                }
                policy.uid = Some(BOT_UID);
                policy.is_bot = true;
                native.bots.push(Bot { name: name.clone(), key, policy: policy.clone() });
            }
            strategies.insert(name, policy);
        }
        risk::inherit(&mut strategies);
        let socket = file.socket.unwrap_or(DEFAULT_SOCKET.into());
        let socket = context.path(&socket).map_err(|error| format!("socket: {error}"))?;
        if socket.as_os_str().len() > LONGEST_SOCKET_PATH
            || socket.file_name().is_none()
            || socket == context.folder.join("")
        {
            return Err(format!(
                "socket: `{}` is not a file path of at most {LONGEST_SOCKET_PATH} bytes",
                socket.display()
            ));
        }
        let state_dir = file.state_dir.unwrap_or(DEFAULT_STATE_DIR.into());
        let mut config = Config {
            socket,
            state_dir: context.state_dir(&state_dir).map_err(|error| format!("state_dir: {error}"))?,
            metrics: file
                .metrics
                .as_deref()
                .map(listen_address)
                .transpose()
                .map_err(|error| format!("metrics: {error}"))?,
            log_format: file.log_format.unwrap_or_default(),
            retention: span("retention", file.retention, secs(7 * DAY), secs(60)..=secs(3650 * DAY))?,
            shutdown_timeout: span("shutdown_timeout", file.shutdown_timeout, secs(10), secs(0)..=secs(600))?,
            busy_poll: span("busy_poll", file.busy_poll, secs(0), secs(0)..=secs(3600))?,
            cpu: file.cpu.map(|cpu| whole("cpu", Some(cpu), 0, 0..=1023)).transpose()?,
            peers: Peers::resolve(&file.access)?,
            engine: Settings {
                accounts,
                strategies,
                allow_unlisted: file.access.unlisted_strategies.unwrap_or(true),
                restart_grace: span("restart_grace", file.restart_grace, secs(30), secs(0)..=secs(DAY))?,
                cancel_on_shutdown: file.cancel_on_shutdown.unwrap_or(true),
                guest: false,
            },
            egresses,
            native,
            cluster: None,
        };
        if let Some(table) = file.cluster {
            let settings = cluster::resolve(table, context).map_err(|error| format!("cluster.{error}"))?;
            let digests = cluster::digests(&file.written, &config);
            let public_addresses = cluster::public_addresses(&config);
            config.cluster = Some(cluster::Settings { digests, public_addresses, ..settings });
            for account in &mut config.engine.accounts {
                account.venue.has_standbys = true;
            }
        }
        Ok(config)
    }

    /// The first key that differs, of those that only a restart can change.
    pub fn fixed_difference(&self, other: &Config) -> Option<&'static str> {
        let same_count = self.egresses.len() == other.egresses.len();
        let pairs = || self.egresses.iter().zip(&other.egresses);
        let fixed_cluster = |config: &Config| config.cluster.as_ref().map(|cluster| cluster.fixed());
        let differences = [
            ("socket", self.socket != other.socket),
            ("state_dir", self.state_dir != other.state_dir),
            ("metrics", self.metrics != other.metrics),
            ("cluster", fixed_cluster(self) != fixed_cluster(other)),
            ("cpu", self.cpu != other.cpu),
            ("log_format", self.log_format != other.log_format),
            ("accounts.*.endpoints.ca_file", same_count && pairs().any(|(old, new)| old.roots != new.roots)),
            ("accounts.*.native_api", !self.native.listens_as(&other.native)),
            ("accounts.*.network", same_count && pairs().any(|(old, new)| old != new)),
        ];
        differences.into_iter().find(|(_, differs)| *differs).map(|(key, _)| key)
    }

    pub fn set_tag(&mut self, tag: u32) {
        for account in &mut self.engine.accounts {
            account.venue.tag = tag;
        }
    }
}

/// An address and port; a port alone is on loopback.
pub(crate) fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let port = text.trim_start_matches("localhost").trim_start_matches(':').parse::<u16>();
    let address = port.map(|port| SocketAddr::from(([127, 0, 0, 1], port))).or_else(|_| text.parse());
    address.map_err(|_| format!("`{text}` is not an address such as 127.0.0.1:9464"))
}

/// A venue limits the connections from one address.
fn check_room(accounts: &[AccountSettings]) -> Result<(), String> {
    for (index, account) in accounts.iter().enumerate() {
        let AccountSettings { name, venue, address, .. } = account;
        let most = ordergate_venue::new(venue)?.profile().max_accounts;
        let beside = |other: &&AccountSettings| other.venue.identity() == venue.identity() && other.address == *address;
        if accounts[..index].iter().filter(beside).count() >= most {
            let venue = venue.adapter.name;
            return Err(format!("accounts.{name}.venue: {venue} allows one address connections for {most} accounts"));
        }
    }
    Ok(())
}

fn policy(name: &Name, strategy: file::Strategy, accounts: &[AccountSettings]) -> Result<Policy, String> {
    if !is_name(name) && name != "*" {
        return Err(format!("name: {BAD_NAME}"));
    }
    let names: Vec<_> = accounts.iter().map(|account| account.name.clone()).collect();
    let markets: BTreeSet<_> = accounts.iter().flat_map(|account| account.venue.markets.clone()).collect();
    let markets = Vec::from_iter(markets);
    let policy = Policy {
        is_bot: false,
        weight: whole("weight", strategy.weight, 1, 1..=10_000)?,
        uid: strategy.user.map(|user| peers::uid(&user)).transpose().map_err(|error| format!("user: {error}"))?,
        accounts: strategy.accounts.map(|list| list.0),
        markets: strategy.markets.map(|list| list.0),
        risk: risk::resolve(strategy.risk, &markets)?,
        idle_timeout: strategy
            .idle_timeout
            .map(|timeout| span("idle_timeout", Some(timeout), secs(0), secs(1)..=secs(30 * DAY)))
            .transpose()?,
    };
    if let Some(unknown) = policy.accounts.iter().flatten().find(|name| !names.contains(name)) {
        return Err(format!("accounts: there is no account `{unknown}`; the config has {}", listed(names.iter())));
    }
    if let Some(unknown) = policy.markets.iter().flatten().find(|name| !overlaps(&markets, name)) {
        return Err(format!("markets: no account lists `{unknown}`; the config has {}", listed(markets.iter())));
    }
    Ok(policy)
}

fn span(key: &str, set: Option<Span>, default: Duration, range: RangeInclusive<Duration>) -> Result<Duration, String> {
    let least = humantime::format_duration(*range.start());
    let most = humantime::format_duration(*range.end());
    let value = set.map_or(default, |span| span.0);
    if range.contains(&value) { Ok(value) } else { Err(format!("{key}: must be from {least} to {most}")) }
}

fn whole(key: &str, set: Option<Whole>, default: u32, range: RangeInclusive<u32>) -> Result<u32, String> {
    let value = set.map_or(default, |number| number.0);
    if range.contains(&value) {
        Ok(value)
    } else {
        Err(format!("{key}: must be from {} to {}", range.start(), range.end()))
    }
}
