//! `ordergate cancel-all --direct`: cancels by REST, without the daemon, whatever rests in the config's markets.

use std::path::Path;

use anyhow::{anyhow, bail, ensure};
use ordergate_base::text::listed;
use ordergate_base::time::{ms, secs};
use ordergate_protocol::{Decimal, Place, Side};
use ordergate_venue::wildcard::{covers, is_wildcard};
use ordergate_venue::{Availability, Found, MarketId, MarketSpec, Query, Report, Verb, Via};
use tokio::time::{sleep, timeout};

use super::direct::Direct;
use super::{BadConfig, say};
use crate::config::parts::{self, Login};

const ROUNDS: usize = 10;
/// Orders that are cancelled one by one in a round.
const SINGLY: usize = 100;

/// An account that fails, or whose table is wrong, stops no other.
pub(super) async fn run(config: &Path, account: Option<&str>, market: Option<&str>) -> anyhow::Result<()> {
    let mut logins = parts::logins(config).map_err(BadConfig)?;
    ensure!(!logins.is_empty(), BadConfig(format!("{}: no [accounts.NAME] table can be read", config.display())));
    if let Some(name) = account {
        ensure!(logins.contains_key(name), "there is no account `{name}`; the config has {}", listed(logins.keys()));
        logins.retain(|other, _| other == name);
    }
    if let Some(name) = market {
        let known = listed(logins.values().flatten().flat_map(|login| &login.venue.markets));
        let has_market = |login: &Login| covers(&login.venue.markets, name) && !is_wildcard(name);
        logins.retain(|_, login| login.as_ref().map_or(true, has_market));
        ensure!(!logins.is_empty(), "there is no market `{name}`; the config has {known}");
    }
    let results = futures::future::join_all(
        logins
            .values()
            .map(|login| async move { clear_account(login.as_ref().map_err(|why| anyhow!("{why}"))?, market).await }),
    );
    let mut failures = Vec::new();
    for (name, result) in logins.keys().zip(results.await) {
        match result {
            Ok(()) => say(format_args!("{name}: no order is left open"))?,
            Err(error) => failures.push(format!("{name}: {error:#}")),
        }
    }
    ensure!(failures.is_empty(), "ORDERS MAY STILL BE OPEN: {}", failures.join("; "));
    Ok(())
}

async fn clear_account(login: &Login, market: Option<&str>) -> anyhow::Result<()> {
    let mut settings = login.venue.clone();
    let unnamed = market.filter(|market| !settings.markets.iter().any(|named| named == market));
    if let Some(market) = unnamed {
        settings.markets = vec![market.into()];
    }
    let mut direct = Direct::open(&settings, &login.egress).await?;
    let mut result = clear_markets(&mut direct, market).await;
    if result.is_ok()
        && let Some(market) = unnamed
        && is_unlisted(&mut direct, 0).await
    {
        result = Err(anyhow!("the venue does not list {market}"));
    }
    direct.close().await;
    result
}

async fn is_unlisted(direct: &mut Direct, market: MarketId) -> bool {
    loop {
        match direct.query(&Query::Rules(market)).await {
            Ok(Found::More) => {}
            found => return matches!(found, Ok(Found::Rules(rules)) if rules == [(market, Availability::Unlisted)]),
        }
    }
}

/// The markets and wildcards that are to be cleared. Each listing adds those that it finds under a wildcard.
fn concerned<'a>(direct: &'a Direct, only: Option<&'a str>) -> impl Iterator<Item = (MarketId, &'a MarketSpec)> {
    direct.venue.profile().markets.iter().enumerate().filter(move |(_, spec)| only.is_none_or(|name| spec.name == name))
}

/// It keeps far below every limit by its pauses, and stops at once if the venue says to wait long.
async fn clear_markets(direct: &mut Direct, only: Option<&str>) -> anyhow::Result<()> {
    let mut problem = anyhow!("orders are still open");
    // Only a listing shows what is open under a wildcard, and the sweeps wait for that.
    let has_wildcard = concerned(direct, only).any(|(_, spec)| spec.is_wildcard());
    for round in 0..ROUNDS {
        let is_first = round <= usize::from(has_wildcard);
        sleep(ms(if is_first { 0 } else { 1100 })).await;
        let markets: Vec<_> =
            concerned(direct, only).filter(|(_, spec)| !spec.is_wildcard()).map(|(id, _)| id).collect();
        let mut met = 0;
        let mut counted = !has_wildcard;
        for market in &markets {
            match direct.query(&Query::Sweep(*market)).await {
                Ok(Found::Swept(count)) => (met, counted) = (met + count.unwrap_or(0), counted && count.is_some()),
                Ok(_) => {}
                Err(error) if direct.is_banned() => return Err(error),
                Err(error) => (met, problem) = (met + 1, error),
            }
            sleep(ms(120)).await;
        }
        let listing = if direct.is_banned() { Err(anyhow!("the account is banned")) } else { list(direct, only).await };
        match listing {
            Ok(open) if open.is_empty() && met == 0 => {
                if direct.venue.listing_awaits().is_none() {
                    return Ok(());
                }
                bail!("the recent orders are gone, but older ones show only on a socket, which did not come up");
            }
            Ok(open) if open.is_empty() || (has_wildcard && round == 0) => {}
            Ok(open) => {
                let name = |(market, report): &(MarketId, Report)| {
                    format!("{} in {}", report.venue_id, direct.venue.profile().markets[*market].name)
                };
                problem = anyhow!("the venue still lists {}", listed(open.iter().map(name)));
                // A sweep passes over orders that have a trigger. Others are first given time to go.
                cancel_singly(direct, open.iter().filter(|(_, report)| report.conditional || !is_first)).await;
            }
            // In a ban that still lets sweeps through, their own count is all that can be read.
            Err(_) if met == 0 && counted && direct.is_banned() => return Ok(()),
            Err(error) => problem = error,
        }
    }
    Err(problem)
}

async fn list(direct: &mut Direct, only: Option<&str>) -> anyhow::Result<Vec<(MarketId, Report)>> {
    if let Some(link) = direct.venue.listing_awaits() {
        direct.dial_link(link);
        let wait = async {
            while direct.venue.listing_awaits().is_some() && direct.has_socket(link) {
                direct.listen().await;
            }
        };
        let _ = timeout(secs(10), wait).await;
    }
    let scopes: std::collections::BTreeSet<_> = concerned(direct, only).map(|(_, spec)| spec.scope).collect();
    let mut open = Vec::new();
    for scope in scopes {
        let mut cursor = None;
        for page in 1.. {
            ensure!(page <= 1000, "the list of open orders does not end");
            sleep(ms(60)).await;
            let Found::Orders(reports, next) = direct.query(&Query::OpenOrders { scope, cursor }).await? else { break };
            for report in reports.into_iter().filter(|report| report.status.is_open() && !report.elsewhere) {
                let is_concerned = |market: &MarketId| concerned(direct, only).any(|(id, _)| id == *market);
                open.extend(report.market.filter(is_concerned).map(|market| (market, report)));
            }
            cursor = next;
            if cursor.is_none() {
                break;
            }
        }
    }
    Ok(open)
}

async fn cancel_singly(direct: &mut Direct, orders: impl Iterator<Item = &(MarketId, Report)>) {
    for (market, report) in orders.take(SINGLY) {
        let spec = &direct.venue.profile().markets[*market];
        let Some(route) = spec.routes(Verb::Cancel).iter().find(|route| route.via == Via::Rest).cloned() else {
            continue;
        };
        let order = Place {
            trigger_price: report.conditional.then_some(Decimal::ZERO),
            ..Place::limit("", &spec.name, "", Side::Buy, Decimal::ZERO, Decimal::ZERO)
        };
        direct.send_by(route, Verb::Cancel, *market, &order, &report.venue_id);
        sleep(ms(120)).await;
    }
}
