//! An account's `network` table: its proxy, source address and IP version.

use std::net::IpAddr;
use std::path::PathBuf;

use ordergate_engine::AccountSettings;
use serde::Deserialize;
use url::Url;

use super::Context;
use super::secrets::{self, Sources};
use crate::net::{Egress, IpVersion, Proxy, ProxyKind};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    proxy: Option<String>,
    proxy_user: Option<String>,
    proxy_password_env: Option<String>,
    pub proxy_password_file: Option<PathBuf>,
    source_address: Option<String>,
    public_address: Option<String>,
    ip_version: Option<String>,
}

fn address(key: &str, text: Option<&str>) -> Result<Option<IpAddr>, String> {
    let read = |text: &str| {
        let ip = text.trim().parse::<IpAddr>().ok().filter(|ip| !ip.is_unspecified() && !ip.is_multicast());
        ip.ok_or(format!("{key}: `{text}` is not an IP address such as 203.0.113.7"))
    };
    text.map(read).transpose()
}

pub(super) fn resolve(table: Table, context: &Context) -> Result<Egress, String> {
    let source = address("source_address", table.source_address.as_deref())?;
    let public = address("public_address", table.public_address.as_deref())?;
    let version = match table.ip_version.as_deref() {
        None => None,
        Some("4") => Some(IpVersion::V4),
        Some("6") => Some(IpVersion::V6),
        Some(other) => return Err(format!("ip_version: `{other}` is not one of 4, 6")),
    };
    if source.zip(version).is_some_and(|(source, version)| IpVersion::of(source) != version) {
        return Err("ip_version: `source_address` is of the other version".into());
    }
    let version = version.or(source.map(IpVersion::of));
    Ok(Egress { roots: None, proxy: proxy(table, context)?, source, public, version })
}

/// No error quotes the URL, which may hold a password.
fn proxy(table: Table, context: &Context) -> Result<Option<Proxy>, String> {
    let has_password = table.proxy_password_env.is_some() || table.proxy_password_file.is_some();
    let Some(text) = table.proxy else {
        if table.proxy_user.is_some() || has_password {
            return Err("proxy: a user or a password is given for it, and no proxy".into());
        }
        return Ok(None);
    };
    const FORM: &str = "proxy: it is not like http://HOST:PORT, socks5://HOST:PORT or socks5h://HOST:PORT";
    let url = Url::parse(text.trim()).map_err(|_| FORM)?;
    let (kind, usual_port) = match url.scheme() {
        "http" => (ProxyKind::Connect, 80),
        "socks5" => (ProxyKind::Socks { resolves: false }, 1080),
        "socks5h" => (ProxyKind::Socks { resolves: true }, 1080),
        _ => return Err(FORM.into()),
    };
    if !url.username().is_empty() || url.password().is_some() {
        return Err("proxy: give its login in `proxy_user` and `proxy_password_file`, not in the URL".into());
    }
    if !matches!(url.path(), "" | "/") || url.query().is_some() || url.fragment().is_some() {
        return Err(FORM.into());
    }
    let login = match table.proxy_user {
        None if has_password => return Err("proxy_user: a password is given, and no user".into()),
        None => None,
        Some(user) => {
            let sources = Sources { text: None, variable: table.proxy_password_env, file: table.proxy_password_file };
            Some((user, secrets::read("proxy_password", sources, false, context)?))
        }
    };
    let host = url.host_str().ok_or(FORM)?.trim_matches(['[', ']']).to_ascii_lowercase();
    Ok(Some(Proxy { kind, host, port: url.port().unwrap_or(usual_port), login }))
}

/// Names the address that the venue sees each account come from. Accounts with one address share its budgets.
///
/// An account that names none may leave by any of the host's addresses, so it shares with all that use no proxy.
pub(super) fn assign_addresses(accounts: &mut [AccountSettings], egresses: &[Egress]) {
    let named = |egress: &Egress| match (egress.public, &egress.proxy) {
        (Some(public), _) => Some(public.to_string()),
        (None, Some(proxy)) => Some(format!("{}:{}", proxy.host, proxy.port)),
        (None, None) => egress.source.map(|source| source.to_string()),
    };
    let unnamed = accounts.iter().zip(egresses).filter(|(_, egress)| named(egress).is_none());
    let unsure: Vec<_> = unnamed.map(|(account, _)| account.venue.adapter.name).collect();
    for (account, egress) in accounts.iter_mut().zip(egresses) {
        let is_sure = egress.proxy.is_some() || !unsure.contains(&account.venue.adapter.name);
        account.address = if is_sure { named(egress).map(Into::into) } else { None };
        account.network = describe(egress);
    }
}

fn describe(egress: &Egress) -> String {
    let mut text = egress.proxy.as_ref().map_or("directly".to_owned(), |proxy| format!("through the proxy {proxy}"));
    match (egress.source, egress.version) {
        (Some(source), _) => text += &format!(", from {source}"),
        (None, Some(IpVersion::V4)) => text += ", by IPv4",
        (None, Some(IpVersion::V6)) => text += ", by IPv6",
        (None, None) => {}
    }
    text
}
