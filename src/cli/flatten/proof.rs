//! Whether the venue bears out what the gateway says of the positions.

use std::collections::BTreeMap;

use anyhow::bail;
use ordergate_base::text::listed;
use ordergate_client::Client;
use ordergate_protocol::{Decimal, Name, Request, Scope, StateQuery, Status};

use crate::cli::admin::warn;
use crate::cli::halt::inspect;
use crate::cli::status;

static ALL_SPOT: Name = Name::new_static("spot:*");

fn accounts<'a>(scope: &'a Scope, status: &'a Status) -> impl Iterator<Item = &'a Name> {
    let has_market =
        |name: &Name| scope.market.as_ref().is_none_or(|only| status.accounts[name].markets.contains_key(only));
    status
        .accounts
        .keys()
        .filter(move |name| scope.account.as_ref().is_none_or(|only| only == *name) && has_market(name))
}

/// How the venue's positions in the scope's markets differ from those in `status`, or why they cannot be read.
pub(super) async fn disagreement(
    client: &mut Client,
    scope: &Scope,
    status: &Status,
) -> anyhow::Result<Option<String>> {
    for account in accounts(scope, status) {
        let reply = match client.call(Request::Positions(StateQuery::new(account))).await {
            Ok(reply) if reply.stale => return Ok(reply.warning.or(Some(format!("{account} cannot be read")))),
            Ok(reply) => reply,
            Err(error) if error.code().is_some() => return Ok(Some(error.to_string())),
            Err(error) => return Err(error.into()),
        };
        let mut differences = BTreeMap::<_, Decimal>::new();
        for row in reply.positions.unwrap_or_default() {
            *differences.entry((row.market, row.position_index)).or_default() += row.qty;
        }
        for row in status.positions.iter().filter(|row| row.account == *account) {
            *differences.entry((row.market.clone(), row.position_index)).or_default() -= row.qty;
        }
        let is_concerned = |market| scope.market.as_ref().is_none_or(|only| only == market);
        if let Some(((market, _), by)) =
            differences.iter().find(|((market, _), by)| is_concerned(market) && !by.is_zero())
        {
            return Ok(Some(format!(
                "the venue's position in {market} in {account} differs from the gateway's by {by}"
            )));
        }
    }
    Ok(None)
}

/// No venue knows a spot position. So if the journal is missing or older, a close there could sell the account's own coins.
pub(super) async fn unsure_markets(client: &mut Client, scope: &Scope) -> anyhow::Result<Vec<(Name, Name)>> {
    let status = status::fetch(client).await?;
    if status.journal_doubt.is_none() {
        return Ok(Vec::new());
    }
    let mut unsure = Vec::new();
    for account in accounts(scope, &status) {
        let markets = client.call(Request::Markets(StateQuery::new(account))).await?.markets.unwrap_or_default();
        let is_concerned = |market: &Name| scope.market.as_ref().is_none_or(|only| only == market);
        let spot = markets.into_iter().filter(|row| row.spot && is_concerned(&row.market));
        unsure.extend(spot.map(|row| (account.clone(), row.market)));
        // Only the journal knew in which of the markets under it something was bought.
        if scope.market.is_none() && status.accounts[account].markets.contains_key(&ALL_SPOT) {
            unsure.push((account.clone(), ALL_SPOT.clone()));
        }
    }
    Ok(unsure)
}

/// A journal that is missing or older does not know whose a position is.
pub(super) async fn check_journal(client: &mut Client, scope: &Scope) -> anyhow::Result<()> {
    let Some(doubt) = status::fetch(client).await?.journal_doubt else { return Ok(()) };
    if scope.strategy.is_some() {
        bail!("POSITIONS MAY STILL BE OPEN: leave out --strategy, or flatten again once this is over: {doubt}");
    }
    let unsure = unsure_markets(client, scope).await?;
    if !unsure.is_empty() {
        let markets = listed(unsure.iter().map(|(account, market)| format!("{market} in {account}")));
        bail!(
            "SPOT POSITIONS MAY STILL BE OPEN: nothing was traded in {markets}; flatten again once this is over: {doubt}"
        );
    }
    Ok(())
}

/// They may be the stops and quotes of a gateway whose state folder is lost.
pub(super) async fn warn_of_others_orders(client: &mut Client, scope: &Scope) -> anyhow::Result<()> {
    let status = status::fetch(client).await?;
    if scope.strategy.is_some() {
        return Ok(());
    }
    for account in accounts(scope, &status) {
        for (name, market) in inspect(client, account).await?.markets {
            if market.foreign_orders > 0 && scope.market.as_ref().is_none_or(|only| *only == name) {
                warn(&format!(
                    "{name} in {account} has orders that this gateway did not place ({}), and they can open a position; \
                     `ordergate cancel-all --direct` cancels them",
                    market.foreign_orders
                ))?;
            }
        }
    }
    Ok(())
}
