//! The `[cluster]` table, and what the nodes compare of the rest.

mod settings;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use ordergate_base::text::is_name;
use ordergate_base::time::secs;
use ordergate_protocol::Name;
use secrecy::ExposeSecret;
use serde::Deserialize;
use serde_json::Value;

pub(crate) use self::settings::{Compact, Digests, Settings, parse_address};
use self::settings::{PeerTls, client_tls};
use super::account::endpoint;
use super::file::{List, Span, Whole, read_text};
use super::{BAD_NAME, Config, Context, listen_address, secrets, span, whole};

/// Keys that are each host's own affair, at the top and in an account.
const OWN_KEYS: [&str; 10] = [
    "socket",
    "state_dir",
    "metrics",
    "log_format",
    "busy_poll",
    "cpu",
    "cluster",
    "network",
    "native_api_tls",
    "ca_file",
];
const OWN_ACCESS_KEYS: [&str; 3] = ["users", "groups", "admins"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    name: Name,
    node: Name,
    etcd: List,
    listen: String,
    advertise: Option<String>,
    lease: Option<Span>,
    keep_kib: Option<Whole>,
    compact: Option<bool>,
    #[serde(default)]
    allow_plaintext_etcd: bool,
    tls: Option<Tls>,
    etcd_tls: Option<Tls>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Tls {
    ca_file: PathBuf,
    cert_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
}

impl Table {
    pub fn key_files(self) -> impl Iterator<Item = PathBuf> {
        [self.tls, self.etcd_tls].into_iter().flatten().filter_map(|tls| tls.key_file)
    }
}

impl Tls {
    /// The CA, and the certificate with its key, in PEM.
    fn read(&self, context: &Context) -> Result<(String, Option<(String, String)>), String> {
        let read = |key: &str, path: &Path| {
            context.path(path).and_then(|path| read_text(&path)).map_err(|error| format!("{key}: {error}"))
        };
        let identity = match (&self.cert_file, &self.key_file) {
            (None, None) => None,
            (Some(cert), Some(key)) => {
                let key = secrets::from_file(key, context).map_err(|error| format!("key_file: {error}"))?;
                Some((read("cert_file", cert)?, key))
            }
            _ => return Err("cert_file: it goes together with `key_file`".into()),
        };
        Ok((read("ca_file", &self.ca_file)?, identity))
    }
}

pub(super) fn resolve(table: Table, context: &Context) -> Result<Settings, String> {
    for (key, name) in [("name", &table.name), ("node", &table.node)] {
        if !is_name(name) {
            return Err(format!("{key}: {BAD_NAME}"));
        }
    }
    let listen = listen_address(&table.listen).map_err(|error| format!("listen: {error}"))?;
    if listen.port() == 0 {
        return Err("listen: the other nodes need a fixed port".into());
    }
    if listen.ip().is_unspecified() && table.advertise.is_none() {
        return Err(format!("advertise: say where the other nodes reach {listen}, as in \"a.example:7101\""));
    }
    let address = table.advertise.unwrap_or(listen.to_string());
    let host = parse_address(&address).map_err(|error| format!("advertise: {error}"))?.host;
    if host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified()) {
        return Err(format!("advertise: no other node can connect to {host}"));
    }
    if table.tls.is_none() && !listen.ip().is_loopback() {
        return Err("listen: beyond loopback it needs `tls`, with `ca_file`, `cert_file` and `key_file`".into());
    }
    let peer_tls = |tls: &Tls| match tls.read(context)? {
        (roots, Some(identity)) => PeerTls::new(&roots, &identity),
        (_, None) => Err("cert_file: each node needs a certificate, and its `key_file`".into()),
    };
    let etcd_tls = |tls: &Tls| tls.read(context).and_then(|(roots, identity)| client_tls(&roots, identity.as_ref()));
    let (tls, of_etcd) = if context.secrets { (table.tls.as_ref(), table.etcd_tls.as_ref()) } else { (None, None) };
    Ok(Settings {
        etcd: etcd_urls(&table.etcd, table.allow_plaintext_etcd).map_err(|error| format!("etcd: {error}"))?,
        tls: tls.map(peer_tls).transpose().map_err(|error| format!("tls.{error}"))?,
        etcd_tls: of_etcd.map(etcd_tls).transpose().map_err(|error| format!("etcd_tls.{error}"))?,
        lease: span("lease", table.lease, secs(2), secs(1)..=secs(60))?,
        keep: u64::from(whole("keep_kib", table.keep_kib, 16 * 1024, 16..=128 * 1024)?) * 1024,
        compact: match table.compact {
            None => Compact::WhileAlone,
            Some(true) => Compact::Always,
            Some(false) => Compact::Never,
        },
        name: table.name,
        node: table.node,
        listen,
        address,
        digests: Digests::new(),
        public_addresses: BTreeMap::new(),
    })
}

/// Only for accounts whose limits and bans are filed under that address.
pub(super) fn public_addresses(config: &Config) -> BTreeMap<Name, IpAddr> {
    let accounts = config.engine.accounts.iter().zip(&config.egresses);
    let filed = accounts.filter(|(account, _)| account.address.is_some());
    filed.filter_map(|(account, egress)| Some((account.name.clone(), egress.public?))).collect()
}

fn etcd_urls(list: &List, allow_plaintext: bool) -> Result<Vec<String>, String> {
    if list.0.is_empty() {
        return Err("list the client URL of each member".into());
    }
    let read = |text: &Name| match endpoint(text, ["https", "http"], true)? {
        (url, false) if url.starts_with("http:") && !allow_plaintext => {
            Err(format!("anybody on the way to {url} could forge records; use https://, or set `allow_plaintext_etcd`"))
        }
        (url, _) => Ok(url),
    };
    list.0.iter().map(read).collect()
}

/// A digest of each part of the config that the nodes should agree on. `written` is the whole file.
pub(super) fn digests(written: &Value, config: &Config) -> Digests {
    let mut lines = BTreeMap::<String, Vec<String>>::new();
    flatten(written, &mut Vec::new(), &mut |path, value| {
        let is_table = matches!(path[0], "accounts" | "strategies") && path.len() > 2;
        let (part, keys) = path.split_at(if is_table { 2 } else { 1 });
        let is_own = |key: &&str| OWN_KEYS.contains(key) || key.starts_with("api_");
        if is_own(&part[0]) || keys.iter().any(is_own) || keys.iter().any(|key| OWN_ACCESS_KEYS.contains(key)) {
            return;
        }
        // The port's address may differ, and a user's name matters only for the number that it stands for.
        let value = if matches!(keys, ["native_api" | "user"]) { "" } else { value };
        lines.entry(part.join(".")).or_default().push(format!("{}={value}", keys.join(".")));
    });
    for (name, policy) in &config.engine.strategies {
        lines.entry(format!("strategies.{name}")).or_default().push(format!("{:?}", policy.uid));
    }
    for bot in &config.native.bots {
        let key = [&bot.key.key, &bot.key.secret].map(|secret| secret.expose_secret().to_owned());
        lines.entry(format!("strategies.{}", bot.name)).or_default().extend(key);
    }
    let digest = |mut lines: Vec<String>| {
        lines.sort();
        hex::encode(&ring::digest::digest(&ring::digest::SHA256, lines.join("\n").as_bytes()).as_ref()[..4])
    };
    lines.into_iter().map(|(part, lines)| (part, digest(lines))).collect()
}

/// A variable gives a number as text, and a list as text with commas, so all values are compared in that form.
fn flatten<'a>(value: &'a Value, path: &mut Vec<&'a str>, visit: &mut impl FnMut(&[&str], &str)) {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    match value {
        Value::Object(table) => {
            for (key, value) in table {
                path.push(key);
                flatten(value, path, visit);
                path.pop();
            }
        }
        Value::Array(items) => visit(path, &items.iter().map(text).collect::<Vec<_>>().join(",")),
        _ => visit(path, &text(value)),
    }
}
