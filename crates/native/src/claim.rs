//! An open order that nobody owns becomes a bot's when the bot names it, as one that has just moved behind the gateway
//! does.

use std::time::Duration;

use ordergate_base::time::ms;
use ordergate_protocol::{Adopt, ErrorCode, Name, Request};
use tokio::time::{Instant, sleep};

use crate::call::Call;
use crate::engine::SHARED;
use crate::refusal::Refusal;

/// Between tries, while the engine is still reading the account.
const PAUSE: Duration = ms(200);

#[derive(PartialEq)]
pub enum Claim {
    /// The ledger has it now.
    Granted,
    OwnedByAnother,
    /// It has ended, or is of a kind that has no owner.
    NotOpen,
}

/// `id` is the venue's id of the order, or the one that it was placed with.
pub async fn claim(call: &Call, market: Option<Name>, id: &Name) -> Result<Claim, Refusal> {
    let adopt = Adopt { market, order_id: Some(id.clone()), ..Adopt::new(&call.bot.name, &call.account.name) };
    call.bot.session(call.answer_by).await?;
    loop {
        let Err(error) = call.layer.engine.ask(SHARED, Request::Adopt(adopt.clone()), call.answer_by).await else {
            return Ok(Claim::Granted);
        };
        // Another request of the bot's may have come first.
        if call.account.ledger.borrow().find_at_venue(id).is_some_and(|order| order.bot == call.bot.name) {
            return Ok(Claim::Granted);
        }
        match error.code {
            ErrorCode::Conflict => return Ok(Claim::OwnedByAnother),
            ErrorCode::UnknownOrder => return Ok(Claim::NotOpen),
            ErrorCode::VenueDown if Instant::now() + PAUSE < call.send_by => sleep(PAUSE).await,
            _ => return Err(call.refusal(error)),
        }
    }
}
