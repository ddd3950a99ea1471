//! The positions that no strategy owns, such as those of a bot that has just been moved behind the gateway.

use std::collections::BTreeMap;

use ordergate_base::time::ms;
use ordergate_protocol::{Decimal, Name, PositionInfo, PositionStatus, Request, StateQuery, UNOWNED};
use ordergate_records::HoldingRow;
use ordergate_venue::checkup::Checkup;

use super::account::Patient;
use crate::cli::status::fetch;

pub(super) fn how_to_adopt(beside_daemon: bool) -> String {
    let when = if beside_daemon { "" } else { " once the gateway runs" };
    format!("`ordergate adopt --strategy NAME` gives a strategy what nobody owns{when}")
}

/// By market and position index.
type Sizes = BTreeMap<(Name, u8), Decimal>;

/// `journal` has the stopped daemon's positions, if a guest stands in for it.
pub(super) async fn check(patient: &mut Patient<'_>, journal: Option<&[HoldingRow]>, checkup: &mut Checkup) {
    let unowned = match find(patient, journal).await {
        Ok(unowned) => unowned,
        Err(error) => return checkup.note("positions", format!("they could not be read: {error}")),
    };
    if unowned.is_empty() {
        checkup.ok("positions", "none is without an owner");
    }
    let doubt = if journal.is_some_and(|rows| !rows.is_empty()) { " by the stopped gateway's books" } else { "" };
    for ((market, _), qty) in unowned {
        let text = format!("nobody owns {}{doubt}. {}", qty.normalize(), how_to_adopt(journal.is_none()));
        checkup.note(&format!("position {market}"), text);
    }
}

async fn find(patient: &mut Patient<'_>, journal: Option<&[HoldingRow]>) -> anyhow::Result<Sizes> {
    let first = look(patient, journal).await?;
    if first.is_empty() {
        return Ok(first);
    }
    // A strategy's fill may have reached the venue's figure before its own.
    tokio::time::sleep(ms(300)).await;
    let mut second = look(patient, journal).await?;
    second.retain(|leg, _| first.contains_key(leg));
    Ok(second)
}

/// How far each of the venue's positions goes beyond the strategies'. A daemon that has only just started has yet to
/// book that as nobody's.
async fn look(patient: &mut Patient<'_>, journal: Option<&[HoldingRow]>) -> anyhow::Result<Sizes> {
    let account = &patient.settings.name;
    let held = patient.admin.call(Request::Positions(StateQuery::new(account))).await?.positions.unwrap_or_default();
    let books = match journal {
        Some(rows) => rows.iter().filter_map(from_journal).collect(),
        None => fetch(&mut patient.admin).await?.positions,
    };
    let mut unowned = Sizes::new();
    for PositionInfo { market, position_index, qty, .. } in held {
        let index = position_index.unwrap_or(0);
        let on_leg = |row: &&PositionStatus| {
            (&row.account, &row.market, row.position_index.unwrap_or(0)) == (account, &market, index)
        };
        let owned = books.iter().filter(on_leg).filter(|row| row.strategy != UNOWNED).map(|row| row.qty);
        let rest = owned.fold(qty, Decimal::saturating_sub);
        if !rest.is_zero() && !qty.is_zero() && rest.is_sign_negative() == qty.is_sign_negative() {
            unowned.insert((market, index), rest);
        }
    }
    Ok(unowned)
}

fn from_journal(HoldingRow { position, position_index, .. }: &HoldingRow) -> Option<PositionStatus> {
    Some(PositionStatus {
        strategy: position.strategy.clone(),
        account: position.account.clone(),
        market: position.market.clone(),
        position_index: Some(*position_index),
        qty: position.qty.parse().ok()?,
        entry_price: None,
    })
}
