//! Brings a reading of the venue's positions and the books together, so that a bot's share can be told.

use std::collections::BTreeSet;

use futures::future::try_join_all;
use tokio::time::{Instant, timeout_at};

use super::{FILL_WAIT, Holding, Leg, PositionRow};
use crate::call::Call;
use crate::refusal::Refusal;

/// A venue's list lacks a position in which the strategies' shares offset each other. This reads those by name where
/// the bot has a share.
pub async fn add_unlisted(
    call: &Call,
    rows: &mut Vec<PositionRow>,
    is_asked_for: impl Fn(&str) -> bool,
) -> Result<(), Refusal> {
    let mut unlisted: BTreeSet<_> =
        call.account.positions.borrow().books.legs_of(&call.bot).map(|leg| leg.market.clone()).collect();
    unlisted.retain(|market| is_asked_for(market) && rows.iter().all(|row| row.leg.market != *market));
    let readings = unlisted.iter().map(|market| call.account.dialect.read_positions(call, market));
    rows.extend(try_join_all(readings).await?.into_iter().flatten());
    Ok(())
}

/// Waits a moment for the fills behind each row that the bot shares with somebody.
pub async fn await_shares(call: &Call, rows: &[PositionRow]) {
    let is_shared = |row: &&PositionRow| !call.account.positions.borrow().books.is_alone(&call.bot, &row.leg);
    await_fills(call, rows.iter().filter(is_shared).collect()).await;
}

/// REST may show a fill before the stream does. Returns whether the books have come to agree with each row.
async fn await_fills(call: &Call, mut rows: Vec<&PositionRow>) -> bool {
    let deadline = call.answer_by.min(Instant::now() + FILL_WAIT);
    loop {
        let booked = call.account.booked.notified();
        rows.retain(|row| !call.account.positions.borrow().agrees_with_books(row));
        if rows.is_empty() || timeout_at(deadline, booked).await.is_err() {
            return rows.is_empty();
        }
    }
}

/// The bot's share with every fill that it may have heard of, and the venue's row. Where the venue cannot be asked,
/// the books answer and there is no row.
pub async fn read_share(call: &Call, leg: &Leg) -> Result<(Holding, Option<PositionRow>), Refusal> {
    let row = match call.account.dialect.read_positions(call, &leg.market).await {
        Ok(rows) => match rows.into_iter().find(|row| row.leg == *leg) {
            Some(row) => Some(row),
            None => return Err(Refusal::invalid("position idx not match position mode")),
        },
        Err(refusal) if refusal.is_ours() => None,
        Err(refusal) => return Err(refusal),
    };
    let agrees = await_fills(call, row.iter().collect()).await;
    let share = call.account.positions.borrow().books.share(&call.bot, leg);
    if share.qty.is_zero() && !agrees {
        return Err(Refusal::later(format!("the gateway has yet to hear whose the position in {} is", leg.market)));
    }
    Ok((share, row))
}
