//! The positions that no strategy owns, such as those of a bot that has just been moved behind the gateway.

use super::account::Patient;
use crate::cli::status::fetch;
use crate::protocol::{Decimal, Name, PositionInfo, Request, StateQuery, UNOWNED};
use crate::store::HoldingRow;
use crate::venue::checkup::Checkup;

pub(super) fn how_to_adopt(beside_daemon: bool) -> String {
    let when = if beside_daemon { "" } else { " once the gateway runs" };
    format!("`ordergate adopt --strategy NAME` gives a strategy what nobody owns{when}")
}

/// `journal` has the stopped daemon's positions, if a guest stands in for it.
pub(super) async fn check(
    patient: &mut Patient<'_>,
    journal: Option<&[HoldingRow]>,
    checkup: &mut Checkup,
) -> anyhow::Result<()> {
    let account = &patient.settings.name;
    let unowned: Vec<(Name, Decimal)> = match journal {
        None => {
            let books = fetch(&mut patient.admin).await?.positions.into_iter();
            let unowned = books.filter(|row| row.account == *account && row.strategy == UNOWNED);
            unowned.map(|row| (row.market, row.qty)).collect()
        }
        Some(journal) => match patient.admin.call(Request::Positions(StateQuery::new(account))).await {
            Ok(reply) => {
                let positions = reply.positions.into_iter().flatten();
                positions.filter_map(|held| Some((held.market.clone(), beyond(&held, account, journal)?))).collect()
            }
            Err(error) => {
                checkup.note("positions", format!("they could not be read: {error}"));
                return Ok(());
            }
        },
    };
    if unowned.is_empty() {
        checkup.ok("positions", "none is without an owner");
    }
    let doubt = if journal.is_some_and(|rows| !rows.is_empty()) { " by the stopped gateway's books" } else { "" };
    for (market, qty) in unowned {
        let text = format!("nobody owns {}{doubt}. {}", qty.normalize(), how_to_adopt(journal.is_none()));
        checkup.note(&format!("position {market}"), text);
    }
    Ok(())
}

/// How far the venue's position goes beyond the strategies' in the journal.
fn beyond(held: &PositionInfo, account: &Name, journal: &[HoldingRow]) -> Option<Decimal> {
    let leg = (account, &held.market, held.position_index.unwrap_or(0));
    let rows = journal.iter().filter(|row| (&row.position.account, &row.position.market, row.position_index) == leg);
    let owned = rows.filter(|row| row.position.strategy != UNOWNED).filter_map(|row| row.position.qty.parse().ok());
    let rest = owned.fold(held.qty, Decimal::saturating_sub);
    (!rest.is_zero() && !held.qty.is_zero() && rest.is_sign_negative() == held.qty.is_sign_negative()).then_some(rest)
}
