//! A market that a command names, under an account's wildcard.

use anyhow::bail;
use ordergate_client::Client;
use ordergate_protocol::{AccountStatus, ErrorCode, Name, Request, StateQuery, Status};
use ordergate_venue::wildcard::wildcard_of;

/// Whether the account has the market, or would take it on.
pub(super) fn is_covered(account: &AccountStatus, market: &str) -> bool {
    account.markets.contains_key(market)
        || wildcard_of(market).is_some_and(|entry| account.markets.contains_key(&entry))
}

/// Has the accounts that are `concerned` take the market on, where only a wildcard covers it. It fails if no venue lists
/// it, since a mistyped name must not pass for a market with nothing in it.
pub(super) async fn take_on(
    client: &mut Client,
    status: &Status,
    concerned: impl Fn(&Name) -> bool,
    market: &str,
) -> anyhow::Result<()> {
    let accounts = status.accounts.iter().filter(|(name, account)| concerned(name) && is_covered(account, market));
    let mut refusal = None;
    let mut may_exist = false;
    for (name, account) in accounts {
        if account.markets.contains_key(market) {
            may_exist = true;
            continue;
        }
        match client.call(Request::Markets(StateQuery { market: Some(market.into()), ..StateQuery::new(name) })).await {
            Err(error) if error.code() == Some(ErrorCode::UnknownMarket) => refusal = Some(error),
            _ => may_exist = true,
        }
    }
    match refusal {
        Some(error) if !may_exist => bail!(error),
        _ => Ok(()),
    }
}
