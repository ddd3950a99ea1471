//! Whether the venue bears out what the gateway says of the positions.

use std::collections::BTreeMap;

use anyhow::bail;

use crate::cli::status;
use crate::client::Client;
use crate::protocol::{Decimal, Name, Request, Scope, StateQuery, Status};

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

/// A journal that is missing or older does not know whose a position is, and no venue knows a spot position.
pub(super) async fn check_journal(client: &mut Client, scope: &Scope) -> anyhow::Result<()> {
    let status = status::fetch(client).await?;
    if status.journal_doubt.is_none() {
        return Ok(());
    }
    let cure = "enter them with `ordergate set-position`, end the doubt with `ordergate resume`, and flatten again";
    if scope.strategy.is_some() {
        bail!(
            "POSITIONS MAY STILL BE OPEN: the journal may lack some of the strategy's; leave out --strategy, or {cure}"
        );
    }
    for account in accounts(scope, &status) {
        let markets = client.call(Request::Markets(StateQuery::new(account))).await?.markets.unwrap_or_default();
        if markets.iter().any(|row| row.spot && scope.market.as_ref().is_none_or(|only| *only == row.market)) {
            bail!("SPOT POSITIONS MAY STILL BE OPEN: the journal may lack some in {account}; {cure}");
        }
    }
    Ok(())
}
