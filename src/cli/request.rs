//! `request`: any other REST call of the venue, signed and paced by the gateway.

use anyhow::{Context, bail, ensure};
use clap::Args;
use ordergate_base::text::printable_json;
use ordergate_protocol::{Hello, Request, RestCall};

use super::orders::Account;
use super::say;
use crate::venues::ADAPTERS;

#[derive(Args)]
pub(super) struct Options {
    /// Such as /v5/account/fee-rate; parameters may follow a `?`
    path: String,
    /// GET, POST, PUT or DELETE [default: GET, or POST with --body]
    #[arg(long, short = 'X')]
    method: Option<String>,
    /// A parameter; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parameter)]
    query: Vec<(String, String)>,
    #[arg(long, value_name = "JSON")]
    body: Option<String>,
    #[command(flatten)]
    account: Account,
}

fn parameter(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("it must be like symbol=BTCUSDT")
}

pub(super) async fn run(Options { path, method, query, body, account }: Options) -> anyhow::Result<()> {
    if let Some(body) = &body {
        serde_json::from_str::<serde::de::IgnoredAny>(body).context("--body is not JSON")?;
    }
    let method = method.unwrap_or(if body.is_some() { "POST" } else { "GET" }.into()).to_ascii_uppercase();
    let (path, in_path) = path.split_once('?').unwrap_or((&path, ""));
    let query = url::form_urlencoded::parse(in_path.as_bytes()).into_owned().chain(query).collect();
    let mut client = account.socket.connect(Hello::observer()).await?;
    let call = RestCall { query, body, ..RestCall::new(&account.one(&mut client).await?, &method, path) };
    let reply = account.call_as_anybody(&mut client, Request::Rest(call)).await?;
    let status = reply.status.unwrap_or_default();
    let body = reply.body.unwrap_or_default();
    say(printable_json(&body.to_string()))?;
    ensure!((200..300).contains(&status), "the venue answered with HTTP {status}");
    if let Some(code) = ADAPTERS.iter().find_map(|adapter| (adapter.refusal_code)(&body)) {
        bail!("the venue answered with the code {code}");
    }
    Ok(())
}
