//! Reads one part of a config, whatever is wrong with the rest. Getting orders off the book must not wait for a typo.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use ordergate_base::text::printable;
use ordergate_protocol::Name;
use ordergate_venue as venue;
use serde::de::DeserializeOwned;

use super::file::{self, Account, Strategy, read_text};
use super::{Context, DEFAULT_SOCKET, account, cluster, peers, secrets};
use crate::net::Egress;

/// One account, as far as it takes to talk to its venue.
pub(crate) struct Login {
    pub venue: venue::Settings,
    pub egress: Egress,
}

/// The account that a line such as `[accounts.main.endpoints]` is about. `None` if the line begins no table, and empty
/// if it begins another.
fn table_of(line: &str) -> Option<&str> {
    let header = line.trim_start().strip_prefix('[')?.trim_start();
    let Some(rest) = header.strip_prefix("accounts.") else { return Some("") };
    match rest.strip_prefix(['"', '\'']) {
        Some(quoted) => quoted.split(['"', '\'']).next(),
        None => rest.split(['.', ']']).next().map(str::trim),
    }
}

/// The text of each account's tables. What precedes the first table has the empty name.
fn sections(text: &str) -> BTreeMap<&str, String> {
    let mut sections = BTreeMap::<_, String>::new();
    let mut current = Some("");
    for line in text.lines() {
        if let Some(name) = table_of(line) {
            current = Some(name).filter(|name| !name.is_empty());
        }
        if let Some(name) = current {
            sections.entry(name).or_default().extend([line, "\n"]);
        }
    }
    sections
}

fn tables(text: &str, context: &Context) -> BTreeMap<Name, Result<config::Value, String>> {
    let accounts_in =
        |text| Ok::<_, String>(file::layers(text, &context.env)?.get_table("accounts").unwrap_or_default());
    if let Ok(accounts) = accounts_in(text) {
        return accounts.into_iter().map(|(name, table)| (name.into(), Ok(table))).collect();
    }
    let sections = sections(text);
    let named = sections.iter().filter(|(name, _)| !name.is_empty());
    let read = |name: &str, section| accounts_in(section)?.remove(name).ok_or("its table cannot be read".to_owned());
    named.map(|(name, section)| (Name::new(name), read(name, section))).collect()
}

/// The table without its risk limits, which no cancel needs.
fn without_risk<T: DeserializeOwned>(table: config::Value) -> Result<T, String> {
    let mut keys = table.into_table().map_err(file::describe)?;
    keys.remove("risk");
    config::Value::from(keys).try_deserialize().map_err(file::describe)
}

/// Each account of the file, or what is wrong with it.
pub(crate) fn logins(path: &Path) -> Result<BTreeMap<Name, Result<Login, String>>, String> {
    let context = Context::of(path);
    let resolve = |name: &Name, table: Result<config::Value, String>| {
        let (settings, egress) = account::resolve(name, without_risk(table?)?, &context)?;
        Ok(Login { venue: settings.venue, egress })
    };
    let logins = tables(&read_text(path)?, &context).into_iter().map(|(name, table)| {
        let login = resolve(&name, table).map_err(|why: String| printable(&format!("{}: {why}", path.display()), 2000));
        (name, login)
    });
    Ok(logins.collect())
}

/// The socket that the file names.
pub(crate) fn socket(path: &Path) -> Result<PathBuf, String> {
    let context = Context::of(path);
    let text = read_text(path)?;
    let own_lines = || {
        let head = sections(&text).remove("").unwrap_or_default();
        head.lines().filter(|line| line.trim_start().starts_with("socket")).collect::<Vec<_>>().join("\n")
    };
    let layers = file::layers(&text, &context.env).or_else(|_| file::layers(&own_lines(), &context.env));
    let named = layers.map_err(|why| format!("{}: {why}", path.display()))?.get_string("socket");
    context.path(Path::new(named.as_deref().unwrap_or(DEFAULT_SOCKET)))
}

/// Copies the key files that the config names for the user `owner`. What is wrong with the config is left for the
/// daemon to report.
pub(crate) fn stage_keys(path: &Path, folder: &Path, owner: &str) -> anyhow::Result<()> {
    let context = Context::of(path);
    let text = read_text(path).unwrap_or_default();
    let mut files = Vec::new();
    for table in tables(&text, &context).into_values() {
        if let Ok(account) = table.and_then(without_risk::<Account>) {
            let password = account.network.and_then(|network| network.proxy_password_file);
            let tls_key = account.native_api_tls.map(|tls| tls.key_file);
            files.extend([account.api_key_file, account.api_secret_file, password, tls_key].into_iter().flatten());
        }
    }
    let layers = file::layers(&text, &context.env).ok();
    let cluster = layers.as_ref().and_then(|layers| layers.get::<cluster::Table>("cluster").ok());
    files.extend(cluster.into_iter().flat_map(cluster::Table::key_files));
    let strategies = layers.and_then(|layers| layers.get_table("strategies").ok());
    for strategy in strategies.into_iter().flatten().filter_map(|(_, table)| without_risk::<Strategy>(table).ok()) {
        files.extend([strategy.api_key_file, strategy.api_secret_file].into_iter().flatten());
    }
    let owner = peers::uid(owner).map_err(anyhow::Error::msg)?;
    secrets::stage(&files, &context, folder, owner)
        .map_err(|error| anyhow::anyhow!("cannot copy the keys into {}: {error}", folder.display()))
}
