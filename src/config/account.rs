//! One `[accounts.NAME]` table: its credentials, endpoints and limits.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use secrecy::SecretString;
use url::{Host, Url};

use super::file::{Account, Span, read_text};
use super::{BAD_NAME, Context, span, whole};
use crate::base::text::is_name;
use crate::base::time::{ms, secs};
use crate::engine::AccountSettings;
use crate::protocol::Name;
use crate::venue;

const MAX_MARKETS: usize = 1000;

/// The settings, and the certificates that the account trusts. `earlier` are the accounts so far.
pub(super) fn resolve(
    name: &Name,
    account: Account,
    earlier: &[AccountSettings],
    context: &Context,
) -> Result<(AccountSettings, Option<String>), String> {
    if !is_name(name) {
        return Err(format!("name: {BAD_NAME}"));
    }
    let markets = account.markets.0;
    if !(1..=MAX_MARKETS).contains(&markets.len()) || markets.iter().collect::<BTreeSet<_>>().len() < markets.len() {
        return Err(format!("markets: list 1 to {MAX_MARKETS} markets, each once"));
    }
    let endpoints = account.endpoints.unwrap_or_default();
    let endpoint = |key, url: &Option<String>, schemes| {
        url.as_ref()
            .map(|url| {
                endpoint(url, schemes, endpoints.allow_plaintext).map_err(|error| format!("endpoints.{key}: {error}"))
            })
            .transpose()
    };
    let (rest, ws) =
        (endpoint("rest", &endpoints.rest, ["https", "http"])?, endpoint("ws", &endpoints.ws, ["wss", "ws"])?);
    if account.environment.is_none() && (rest.is_none() || ws.is_none()) {
        return Err(
            "environment: say \"sandbox\" or \"production\", or give both `rest` and `ws` under `endpoints`".into()
        );
    }
    let local = [&rest, &ws].iter().all(|url| url.as_ref().is_some_and(|(_, loopback)| *loopback));
    for (key, entry) in &account.limits {
        whole(&format!("limits.{key}"), None, entry.0.limit, 1..=100_000_000)?;
        span(&format!("limits.{key}.window"), entry.0.window.map(Span), secs(1), ms(100)..=secs(3600))?;
    }
    let settings = AccountSettings {
        name: name.clone(),
        risk: super::risk::resolve(account.risk, |market| markets.contains(market))?,
        venue: venue::Settings {
            venue: account.venue,
            tier: account.tier,
            markets,
            environment: account.environment,
            rest: rest.map(|(url, _)| url),
            ws: ws.map(|(url, _)| url),
            key: secret("api_key", (account.api_key, account.api_key_env, account.api_key_file), local, context)?,
            secret: secret(
                "api_secret",
                (account.api_secret, account.api_secret_env, account.api_secret_file),
                local,
                context,
            )?,
            limits: account.limits.into_iter().map(|(name, entry)| (name, entry.0)).collect(),
            options: account.options,
            tag: 0,
        },
        on_ban: account.on_ban,
        failover_after: span("failover_after", account.failover_after, secs(5), ms(100)..=secs(86_400))?,
        cancel_reserve_percent: whole("cancel_reserve_percent", account.cancel_reserve_percent, 20, 0..=90)?,
        burst_percent: whole("burst_percent", account.burst_percent, 25, 1..=100)?,
        reconcile_every: span("reconcile_every", account.reconcile_every, secs(60), secs(1)..=secs(86_400))?,
        allow_writes: account.allow_writes.map_or(Vec::new(), |list| list.0.iter().map(Name::to_string).collect()),
    };
    let most = venue::new(&settings.venue)?.profile().max_accounts;
    if earlier.iter().filter(|other| other.venue.venue == settings.venue.venue).count() >= most {
        return Err(format!("venue: {} allows one host connections for {most} accounts", settings.venue.venue));
    }
    let roots = endpoints
        .ca_file
        .map(|path| read_text(&context.folder.join(path)))
        .transpose()
        .map_err(|error| format!("endpoints.ca_file: {error}"))?;
    if roots.as_ref().is_some_and(|pem| !pem.contains("-----BEGIN CERTIFICATE-----")) {
        return Err("endpoints.ca_file: it holds no PEM certificate".into());
    }
    Ok((settings, roots))
}

/// The URL without a trailing slash, and whether it is on loopback.
fn endpoint(text: &str, [secure, plain]: [&str; 2], allow_plaintext: bool) -> Result<(String, bool), String> {
    let url = Url::parse(text)
        .ok()
        .filter(|url| [secure, plain].contains(&url.scheme()))
        .ok_or(format!("it is not a {secure}:// or {plain}:// URL"))?;
    if !url.username().is_empty() || url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
        return Err("it must have no user, query or fragment".into());
    }
    let loopback = match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(ip)) => ip.is_loopback(),
        Some(Host::Ipv6(ip)) => ip.is_loopback(),
        None => false,
    };
    if url.scheme() == plain && !loopback && !allow_plaintext {
        return Err(format!(
            "{plain}:// would send the key unencrypted; use {secure}://, or set `allow_plaintext = true`"
        ));
    }
    Ok((url.as_str().trim_end_matches('/').to_owned(), loopback))
}

/// No error here quotes a value: it may be the secret itself, pasted under the wrong key.
fn secret(
    key: &str,
    sources: (Option<String>, Option<String>, Option<PathBuf>),
    local: bool,
    context: &Context,
) -> Result<SecretString, String> {
    let text = match sources {
        (Some(text), None, None) if local => text,
        (Some(_), None, None) => {
            return Err(format!(
                "{key}: only an account on loopback may have it in the config; use `{key}_env` or `{key}_file`"
            ));
        }
        (None, Some(_), None) | (None, None, Some(_)) if !context.secrets => "unread".into(),
        (None, Some(variable), None) => context.env.get(&variable).cloned().ok_or_else(|| {
            let is_name =
                variable.contains('_') || !variable.bytes().any(|b| b.is_ascii_digit() || b.is_ascii_lowercase());
            let shown = if is_name && variable.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_') {
                &variable
            } else {
                "that it names"
            };
            format!("{key}_env: the variable {shown} is not set")
        })?,
        (None, None, Some(path)) => {
            let credential = context
                .env
                .get("CREDENTIALS_DIRECTORY")
                .map(|folder| Path::new(folder).join(&path))
                .filter(|path| path.exists());
            read_text(&credential.unwrap_or_else(|| context.folder.join(path)))
                .map_err(|error| format!("{key}_file: {error}"))?
        }
        _ => return Err(format!("{key}: give exactly one of `{key}_env` and `{key}_file`")),
    };
    let text = text.trim_start_matches('\u{feff}').trim();
    let is_pem = key == "api_secret" && text.starts_with("-----BEGIN");
    if text.is_empty() || !(is_pem || text.bytes().all(|b| b.is_ascii_graphic())) {
        return Err(format!("{key}: it is empty, or holds spaces or characters outside ASCII"));
    }
    Ok(text.into())
}
