//! The config file as it is written. `docs/config.md` describes each key.

use std::collections::BTreeMap;
use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use config::{Environment, File as Source, FileFormat};
use ordergate_engine::OnBan;
use ordergate_protocol::Name;
use ordergate_venue::Limit;
use serde::Deserialize;
use serde::de::{self, Deserializer, MapAccess, SeqAccess, Visitor};

const MAX_BYTES: u64 = 1 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub socket: Option<PathBuf>,
    pub state_dir: Option<PathBuf>,
    pub metrics: Option<String>,
    pub log_format: Option<super::LogFormat>,
    pub retention: Option<Span>,
    pub restart_grace: Option<Span>,
    pub shutdown_timeout: Option<Span>,
    pub busy_poll: Option<Span>,
    pub cpu: Option<Whole>,
    pub cancel_on_shutdown: Option<bool>,
    #[serde(default)]
    pub access: Access,
    #[serde(default)]
    pub accounts: BTreeMap<Name, Account>,
    #[serde(default)]
    pub strategies: BTreeMap<Name, Strategy>,
    pub cluster: Option<super::cluster::Table>,
    /// With `cluster`: all keys as they are written, for the nodes to compare.
    #[serde(skip)]
    pub written: serde_json::Value,
}

/// Other `ORDERGATE_*` variables, such as one that holds a key, are not config.
const TOP_LEVEL: &[&str] = &[
    "socket",
    "state_dir",
    "metrics",
    "log_format",
    "retention",
    "restart_grace",
    "shutdown_timeout",
    "busy_poll",
    "cpu",
    "cancel_on_shutdown",
    "access",
    "accounts",
    "strategies",
    "cluster",
];

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Access {
    pub users: Option<List>,
    pub groups: Option<List>,
    pub admins: Option<List>,
    pub unlisted_strategies: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Account {
    pub venue: Name,
    pub tier: Option<Name>,
    pub markets: List,
    pub margin_mode: Option<ordergate_venue::MarginMode>,
    pub api_key: Option<String>,
    pub api_key_env: Option<String>,
    pub api_key_file: Option<PathBuf>,
    pub api_secret: Option<String>,
    pub api_secret_env: Option<String>,
    pub api_secret_file: Option<PathBuf>,
    pub environment: Option<Name>,
    #[serde(default)]
    pub on_ban: OnBan,
    pub exclusive: Option<bool>,
    pub failover_after: Option<Span>,
    pub reconcile_every: Option<Span>,
    pub cancel_reserve_percent: Option<Whole>,
    pub burst_percent: Option<Whole>,
    pub allow_writes: Option<List>,
    pub native_api: Option<String>,
    pub native_api_tls: Option<Tls>,
    pub risk: Option<super::risk::Table>,
    pub endpoints: Option<Endpoints>,
    pub network: Option<super::network::Table>,
    #[serde(default)]
    pub limits: BTreeMap<Name, LimitEntry>,
    #[serde(default)]
    pub options: BTreeMap<Name, String>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Endpoints {
    pub rest: Option<String>,
    pub ws: Option<String>,
    pub ca_file: Option<PathBuf>,
    #[serde(default)]
    pub allow_plaintext: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Strategy {
    pub weight: Option<Whole>,
    pub user: Option<Name>,
    pub accounts: Option<List>,
    pub markets: Option<List>,
    pub risk: Option<super::risk::Table>,
    pub api_key: Option<String>,
    pub api_key_env: Option<String>,
    pub api_key_file: Option<PathBuf>,
    pub api_secret: Option<String>,
    pub api_secret_env: Option<String>,
    pub api_secret_file: Option<PathBuf>,
    pub idle_timeout: Option<Span>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Tls {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

impl File {
    pub fn read(path: &Path, env: &BTreeMap<String, String>) -> Result<File, String> {
        File::parse(&read_text(path)?, env)
    }

    pub fn parse(text: &str, env: &BTreeMap<String, String>) -> Result<File, String> {
        let layers = layers(text, env)?;
        let mut file: File = layers.clone().try_deserialize().map_err(describe)?;
        if file.cluster.is_some() {
            file.written = layers.try_deserialize().map_err(describe)?;
        }
        Ok(file)
    }
}

/// The text's keys, with the variables that override them.
pub(super) fn layers(text: &str, env: &BTreeMap<String, String>) -> Result<config::Config, String> {
    let is_config = |name: &str| {
        let key = name.strip_prefix("ORDERGATE_").unwrap_or_default().to_ascii_lowercase();
        TOP_LEVEL.contains(&key.split("__").next().unwrap_or_default())
    };
    let overrides =
        env.iter().filter(|(name, _)| is_config(name)).map(|(name, value)| (name.clone(), value.clone())).collect();
    let overrides = Environment::with_prefix("ORDERGATE").prefix_separator("_").separator("__").source(Some(overrides));
    let builder = config::Config::builder().add_source(Source::from_str(text, FileFormat::Toml));
    builder.add_source(overrides).build().map_err(describe)
}

/// A syntax error quotes its line, which may hold a key that was pasted in. That is left out.
pub(super) fn describe(error: config::ConfigError) -> String {
    let is_quoted = |line: &str| line.trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ').starts_with('|');
    error.to_string().lines().filter(|line| !is_quoted(line)).collect::<Vec<_>>().join(": ")
}

/// A text file without its byte-order mark. It is UTF-8, unless that mark says UTF-16.
pub(super) fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(format!("{} is larger than 1 MiB", path.display()));
    }
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    if is_malformed {
        return Err(format!("{} is not valid {} text; save it again as UTF-8", path.display(), encoding.name()));
    }
    Ok(text.into_owned())
}

/// A duration such as `500ms` or `5m`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Span(pub Duration);

impl TryFrom<String> for Span {
    type Error = String;
    fn try_from(text: String) -> Result<Span, String> {
        let span = humantime::parse_duration(text.trim()).ok().filter(|span| span.as_secs() < 10_000_000_000);
        span.map(Span).ok_or(format!("`{text}` is not a duration such as \"500ms\", \"60s\" or \"7d\""))
    }
}

/// A whole number. Read from its text, since the `config` crate would round 2.5.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Whole(pub u32);

impl TryFrom<String> for Whole {
    type Error = String;
    fn try_from(text: String) -> Result<Whole, String> {
        text.trim().parse().map(Whole).map_err(|_| format!("`{text}` is not a whole number from 0 to 4294967295"))
    }
}

/// A list, or one string with commas, as an environment variable gives it.
pub(super) struct List(pub Vec<Name>);

impl<'de> Deserialize<'de> for List {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<List, D::Error> {
        struct Items;
        impl<'de> Visitor<'de> for Items {
            type Value = List;
            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a list of strings")
            }
            fn visit_str<E: de::Error>(self, text: &str) -> Result<List, E> {
                Ok(List(text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(Name::new).collect()))
            }
            fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<List, A::Error> {
                Vec::<String>::deserialize(de::value::SeqAccessDeserializer::new(items))
                    .map(|items| List(items.iter().map(Name::new).collect()))
            }
        }
        deserializer.deserialize_any(Items)
    }
}

/// `20`, or `{ limit = 250, window = "60s" }`.
pub(super) struct LimitEntry(pub Limit);

impl<'de> Deserialize<'de> for LimitEntry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<LimitEntry, D::Error> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Table {
            limit: Whole,
            window: Option<Span>,
        }
        struct Entry;
        impl<'de> Visitor<'de> for Entry {
            type Value = LimitEntry;
            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a whole number, or a table with `limit` and `window`")
            }
            fn visit_i64<E: de::Error>(self, number: i64) -> Result<LimitEntry, E> {
                self.visit_str(&number.to_string())
            }
            fn visit_str<E: de::Error>(self, text: &str) -> Result<LimitEntry, E> {
                Whole::try_from(text.to_owned())
                    .map(|limit| LimitEntry(Limit { limit: limit.0, window: None }))
                    .map_err(E::custom)
            }
            fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<LimitEntry, A::Error> {
                let table = Table::deserialize(de::value::MapAccessDeserializer::new(table))?;
                Ok(LimitEntry(Limit { limit: table.limit.0, window: table.window.map(|span| span.0) }))
            }
        }
        deserializer.deserialize_any(Entry)
    }
}
