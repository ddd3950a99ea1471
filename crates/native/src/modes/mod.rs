//! Settings that all who trade on the account share: its margin mode, and each market's leverage and position mode.
//!
//! A bot gets what it asks for unless that would hurt somebody else. It opens no position under anything else.

mod others;
mod position_mode;
mod preferences;

use std::cell::RefCell;
use std::time::Duration;

use bytes::Bytes;
use ordergate_base::time::secs;
use ordergate_engine::{Input, RelayRequest};
use ordergate_protocol::{Decimal, Name};
use tokio::task::spawn_local;
use tokio::time::{Instant, timeout_at};

pub use self::position_mode::{MarketSet, PositionModes, SharedMarkets};
use self::preferences::Preferences;
pub use self::preferences::{Setting, Value};
use crate::call::{Call, text};
use crate::positions::Leg;
use crate::refusal::{Cause, Refusal};
use crate::turns::Turns;

/// How long a change may wait for its turn at the venue.
const CHANGE_WAIT: Duration = secs(2);

#[derive(Default)]
pub struct Modes {
    preferences: RefCell<Preferences>,
    turns: Turns<Setting>,
}

impl Modes {
    /// `memo` is what the journal has kept of earlier runs.
    pub(crate) fn on_opened(&self, memo: &str) {
        self.preferences.borrow_mut().recall(memo);
    }

    /// The private stream has shown a leg's leverage, or that it has none.
    pub fn on_leverage_shown(&self, leg: &Leg, leverage: Option<Decimal>) {
        self.preferences.borrow_mut().on_leverage_shown(leg, leverage);
    }
}

/// What has come of a request for a setting.
pub enum Outcome {
    /// The account has that value already, and nothing was sent.
    Unchanged,
    /// The venue's own answer to the change, which may be a refusal.
    Answered(Bytes),
}

/// Refuses a market that the bot may not change a setting of.
pub fn check_market(call: &Call, market: &Name) -> Result<(), Refusal> {
    if call.account.lists(market) && call.bot.may_use(market) {
        return Ok(());
    }
    Err(Refusal::invalid(format!("`{market}` is not a market that {} may use", call.bot.name)))
}

/// From now on the bot's entries are held back until the setting has this value, whatever it is answered. freqtrade
/// takes a refusal for "no change", and goes on to its entry.
pub async fn note_preference(call: &Call, setting: &Setting, value: &Value) -> Result<(), Refusal> {
    call.bot.session(call.answer_by).await?;
    let preferences = &call.account.modes.preferences;
    let is_news = preferences.borrow_mut().note(&call.bot.name, setting, value)?;
    if is_news {
        let memo = preferences.borrow().memo(|bot| call.layer.bots.borrow().find(bot).is_some());
        call.layer.engine.tell(Input::Relay(call.account.id, RelayRequest::Keep { memo })).await;
    }
    Ok(())
}

/// Notes the bot's preference, and changes the setting if it differs.
pub async fn request(call: &Call, setting: Setting, value: Value) -> Result<Outcome, Refusal> {
    note_preference(call, &setting, &value).await?;
    // Bots ask before every order, and a venue allows more readings than changes.
    let present = match read(call, &setting).await {
        // freqtrade also asks before a stop, in a ban too.
        Err(refusal) if refusal.will_pass() => {
            call.account.modes.preferences.borrow().last_read(&setting).ok_or(refusal)?
        }
        present => present?,
    };
    if present.as_ref() == Some(&value) {
        return Ok(Outcome::Unchanged);
    }
    set(call, setting, value).await.map(Outcome::Answered)
}

/// Something that the bot has asked for in the market, and that is not known to hold.
fn unmet_preference(call: &Call, market: &Name) -> Option<(Setting, Value)> {
    let account = &call.account;
    if account.dialect.is_spot(market) {
        return None;
    }
    account.modes.preferences.borrow().unmet(&call.bot.name, market, account.stream.connection())
}

/// Whether all that the bot has asked for in the market is known to hold.
pub(crate) fn is_as_asked(call: &Call, market: &Name) -> bool {
    unmet_preference(call, market).is_none()
}

/// Refuses an entry unless the account has the margin mode and the leverage that the bot has asked for. A neighbour may
/// have changed either while the bot was flat, so they are set again where they can be.
///
/// The caller hands its order to the engine without waiting for anything else. A later change then finds it there.
pub async fn admit_entry(call: &Call, market: &Name) -> Result<(), Refusal> {
    let bot = &call.bot.name;
    // One try for each of the two settings.
    for _ in 0..2 {
        let Some((setting, value)) = unmet_preference(call, market) else { return Ok(()) };
        let refuse = |why: &str| {
            Refusal::invalid(format!(
                "{bot} opens no position in {market} until the {setting} is {value}, as it has asked: {why}"
            ))
        };
        if let Some(why) = call.account.modes.preferences.borrow().recent_refusal(bot, &setting) {
            return Err(refuse(why));
        }
        let differs = read(call, &setting).await?.is_some_and(|present| present != value);
        if differs && let Some(refusal) = refusal_of(call, &set(call, setting.clone(), value.clone()).await) {
            let why = refusal.reason(call.venue());
            return Err(if refusal.will_pass() { Refusal::later(why) } else { refuse(&why) });
        }
    }
    match unmet_preference(call, market) {
        Some((setting, _)) => Err(Refusal::later(format!("the {setting} is being changed"))),
        None => Ok(()),
    }
}

/// What the account has now. `None` if it has no such setting.
async fn read(call: &Call, setting: &Setting) -> Result<Option<Value>, Refusal> {
    let modes = &call.account.modes;
    let asked = Instant::now();
    let _turn = modes.turns.take(setting.clone(), call).await?;
    // Whoever had the turn before may have read it.
    if let Some(value) = modes.preferences.borrow().read_after(setting, asked) {
        return Ok(value);
    }
    let connection = call.account.stream.connection();
    let value = call.account.dialect.read_setting(call, setting).await;
    match &value {
        Ok(value) => modes.preferences.borrow_mut().on_read(setting, value.clone(), connection),
        // The venue has no such market, so there is no entry to hold back.
        Err(refusal) if !refusal.is_ours() && !refusal.will_pass() && *setting != Setting::MarginMode => {
            modes.preferences.borrow_mut().forget(&call.bot.name, setting);
        }
        Err(_) => {}
    }
    value
}

/// Why the setting is not as asked after this answer.
fn refusal_of(call: &Call, answer: &Result<Bytes, Refusal>) -> Option<Refusal> {
    let refusal = match answer {
        Ok(body) => call.account.dialect.refusal_in(text(body))?,
        Err(refusal) => refusal.clone(),
    };
    (refusal.cause != Cause::Unchanged).then_some(refusal)
}

/// It goes on when its caller has gone, so that nobody reads the setting while the venue is changing it.
async fn set(call: &Call, setting: Setting, value: Value) -> Result<Bytes, Refusal> {
    let change = spawn_local(set_in_turn(call.extended(CHANGE_WAIT), setting, value));
    match timeout_at(call.answer_by, change).await {
        Ok(Ok(answer)) => answer,
        _ => Err(Refusal::unknown(format!("{} has not answered the change in time", call.venue()))),
    }
}

async fn set_in_turn(call: Call, setting: Setting, value: Value) -> Result<Bytes, Refusal> {
    let account = &call.account;
    let preferences = &account.modes.preferences;
    let _turn = account.modes.turns.take(setting.clone(), &call).await?;
    // Without a reading, new entries that depend on the setting wait. The earlier ones are among the engine's orders.
    let earlier = preferences.borrow_mut().take_reading(&setting);
    let connection = account.stream.connection();
    if let Err(refusal) = others::check_hurts_nobody(&call, &setting, &value).await {
        preferences.borrow_mut().restore_reading(&setting, earlier);
        note_refusal(&call, &setting, &value, &refusal);
        return Err(refusal);
    }
    let (path, body) = account.dialect.setting_request(&setting, &value);
    let answer = call.post_vetted(path, &body).await;
    match refusal_of(&call, &answer) {
        Some(refusal) => note_refusal(&call, &setting, &value, &refusal),
        None => {
            tracing::info!(account = %account.name, strategy = %call.bot.name, "has set the {setting} to {value}");
            preferences.borrow_mut().on_read(&setting, Some(value), connection);
        }
    }
    answer
}

fn note_refusal(call: &Call, setting: &Setting, value: &Value, refusal: &Refusal) {
    if refusal.will_pass() {
        return;
    }
    let why = refusal.reason(call.venue());
    let is_news = call.account.modes.preferences.borrow_mut().on_refused(&call.bot.name, setting, &why);
    if is_news {
        tracing::warn!(
            account = %call.account.name,
            strategy = %call.bot.name,
            "the {setting} is not {value} as it has asked, so its entries there are refused: {why}"
        );
    }
}
