//! One `[accounts.NAME]` table: its credentials, endpoints and limits.

use std::collections::BTreeSet;

use ordergate_base::text::is_name;
use ordergate_base::time::{ms, secs};
use ordergate_engine::AccountSettings;
use ordergate_protocol::Name;
use ordergate_venue as venue;
use url::{Host, Url};

use super::file::{Account, Span, read_text};
use super::secrets::{self, Sources};
use super::{BAD_NAME, Context, network, span, whole};
use crate::net::Egress;
use crate::venues;

const MAX_MARKETS: usize = 1000;

pub(super) fn resolve(name: &Name, account: Account, context: &Context) -> Result<(AccountSettings, Egress), String> {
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
    let rest = endpoint("rest", &endpoints.rest, ["https", "http"])?;
    let ws = endpoint("ws", &endpoints.ws, ["wss", "ws"])?;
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
    let key = Sources { text: account.api_key, variable: account.api_key_env, file: account.api_key_file };
    let secret = Sources { text: account.api_secret, variable: account.api_secret_env, file: account.api_secret_file };
    let reconcile_every = span("reconcile_every", account.reconcile_every, secs(60), secs(1)..=secs(86_400))?;
    let margin = |mode| venue::MarginSettings { mode, read_every: reconcile_every, may_set: true };
    let settings = AccountSettings {
        name: name.clone(),
        address: None,
        network: String::new(),
        risk: super::risk::resolve(account.risk, &markets)?,
        venue: venue::Settings {
            adapter: venues::adapter(&account.venue)?,
            tier: account.tier,
            markets,
            dropped: Vec::new(),
            margin: account.margin_mode.map(margin),
            environment: account.environment,
            rest: rest.map(|(url, _)| url),
            ws: ws.map(|(url, _)| url),
            key: secrets::read("api_key", key, local, context)?,
            secret: secrets::read("api_secret", secret, local, context)?,
            limits: account.limits.into_iter().map(|(name, entry)| (name, entry.0)).collect(),
            options: account.options,
            tag: 0,
            has_standbys: false,
        },
        on_ban: account.on_ban,
        exclusive: account.exclusive.unwrap_or(false),
        failover_after: span("failover_after", account.failover_after, secs(5), ms(100)..=secs(86_400))?,
        cancel_reserve_percent: whole("cancel_reserve_percent", account.cancel_reserve_percent, 20, 0..=90)?,
        burst_percent: whole("burst_percent", account.burst_percent, 25, 1..=100)?,
        reconcile_every,
        allow_writes: account.allow_writes.map_or(Vec::new(), |list| list.0.iter().map(Name::to_string).collect()),
    };
    check_features(&settings.venue)?;
    venue::new(&settings.venue)?;
    let roots = endpoints
        .ca_file
        .map(|path| read_text(&context.path(&path)?))
        .transpose()
        .map_err(|error| format!("endpoints.ca_file: {error}"))?;
    if roots.as_ref().is_some_and(|pem| !pem.contains("-----BEGIN CERTIFICATE-----")) {
        return Err("endpoints.ca_file: it holds no PEM certificate".into());
    }
    let egress = network::resolve(account.network.unwrap_or_default(), context);
    Ok((settings, Egress { roots, ..egress.map_err(|error| format!("network.{error}"))? }))
}

/// Refuses what only other venues have.
fn check_features(settings: &venue::Settings) -> Result<(), String> {
    let adapter = settings.adapter;
    let name = adapter.name;
    if let Some(pattern) = settings.markets.iter().find(|market| market.contains('*'))
        && !adapter.takes_wildcards
    {
        let others = venues::names_of(|other| other.takes_wildcards);
        return Err(format!("markets: only {others} takes a wildcard such as `{pattern}`; name each market of {name}"));
    }
    if settings.margin.is_some() && !adapter.has_margin_mode {
        let others = venues::names_of(|other| other.has_margin_mode);
        return Err(format!("margin_mode: only {others} has it, and not {name}"));
    }
    Ok(())
}

/// The URL without a trailing slash, and whether it is on loopback.
pub(super) fn endpoint(
    text: &str,
    [secure, plain]: [&str; 2],
    allow_plaintext: bool,
) -> Result<(String, bool), String> {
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
