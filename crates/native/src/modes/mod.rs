//! Settings that all who trade on the account share: its margin mode, and each market's leverage and position mode.
//!
//! A bot gets what it asks for unless that would hurt somebody else. It opens no position under anything else.

mod position_mode;
#[path = "others.rs"]
mod stakes;
#[path = "preferences.rs"]
mod wishes;

use std::cell::RefCell;
use std::time::Duration;

use ordergate_base::json::object::Object;
use ordergate_base::text::printable;
use ordergate_base::time::secs;
use ordergate_engine::{Input, RelayRequest, Vetted};
use ordergate_protocol::{Name, RestCall};
use serde_json::json;
use tokio::task::spawn_local;
use tokio::time::{Instant, timeout_at};

use self::position_mode::PositionModes;
use self::wishes::{Setting, Value, Wishes};
use super::answer::{Answer, Done, Refusal};
use super::call::{Call, Query, text};
use super::fields::{Fields, missing};
use super::market::Category;
use super::positions::read_market;
use super::turns::Turns;

const MARGIN_PATH: &str = "/v5/account/set-margin-mode";
const LEVERAGE_PATH: &str = "/v5/position/set-leverage";
const LEVERAGE_UNCHANGED: i64 = 110043;
/// How long a change may wait for its turn at Bybit.
const PATIENCE: Duration = secs(2);

#[derive(Default)]
pub(super) struct Modes {
    pub wishes: RefCell<Wishes>,
    position_modes: RefCell<PositionModes>,
    turns: Turns<Setting>,
}

/// `None` if the path sets no mode and no leverage.
pub(super) async fn change(call: &Call, path: &str, body: &str) -> Option<Answer> {
    Some(match path {
        MARGIN_PATH | LEVERAGE_PATH => grant(call, path, body).await,
        "/v5/position/switch-mode" => position_mode::switch(call, path, body).await,
        "/v5/position/switch-isolated" => switch_isolated(call, body).await,
        _ => return None,
    })
}

/// The market that a request names, if the bot may use it.
fn named_market(call: &Call, category: Category, symbol: &str) -> Result<Name, Refusal> {
    let market = category.market(symbol);
    if call.account.lists(&market) && call.bot.may_use(&market) {
        return Ok(market);
    }
    Err(Refusal::invalid(format!("`{market}` is not a market that {} may use", call.bot.name)))
}

/// The request is written anew, so other fields do no harm.
fn read_wish(call: &Call, path: &str, body: &str) -> Result<(Setting, Value), Refusal> {
    let mut fields = Fields::parse(body)?;
    if path == MARGIN_PATH {
        let mode = fields.required("setMarginMode")?;
        return Ok((Setting::MarginMode, Value::Mode(printable(&mode, 32).into())));
    }
    let category = Category::required(fields.text("category")?.as_deref())?;
    if !category.is_future() {
        return Err(Refusal::invalid("`category` must be linear or inverse"));
    }
    Ok((Setting::Leverage(named_market(call, category, &fields.required("symbol")?)?), read_times(&mut fields)))
}

/// One that is missing or unreadable counts as 0, which Bybit refuses. So the bot's entries are held back all the same.
fn read_times(fields: &mut Fields<'_>) -> Value {
    Value::Times(["buyLeverage", "sellLeverage"].map(|name| fields.positive(name).ok().flatten().unwrap_or_default()))
}

/// The wish holds from now on, whatever the answer. freqtrade takes a refusal for "no change", and goes on to its entry.
async fn note_wish(call: &Call, setting: &Setting, value: &Value) -> Result<(), Refusal> {
    call.bot.session(call.answer_by).await?;
    let is_news = call.account.modes.wishes.borrow_mut().wish(&call.bot.name, setting, value)?;
    if is_news {
        save(call).await;
    }
    Ok(())
}

async fn grant(call: &Call, path: &str, body: &str) -> Answer {
    let (setting, value) = read_wish(call, path, body)?;
    note_wish(call, &setting, &value).await?;
    // Bots ask before every order, and Bybit allows more readings than changes. freqtrade also asks before a stop, in a ban too.
    let now = match read(call, &setting).await {
        Err(refusal) if refusal.will_pass() => call.account.modes.wishes.borrow().last_read(&setting).ok_or(refusal)?,
        now => now?,
    };
    match setting {
        _ if now.as_ref() != Some(&value) => set(call, setting, value).await,
        Setting::MarginMode => Ok(Done::of(r#"{"reasons":[]}"#)),
        Setting::Leverage(_) => Err(Refusal::of_bybit(LEVERAGE_UNCHANGED, "leverage not modified")),
    }
}

/// It sets one market's margin mode and leverage. A unified account has no such mode, so it is taken for the account's.
async fn switch_isolated(call: &Call, body: &str) -> Answer {
    let mut fields = Fields::parse(body)?;
    let category = Category::required(fields.text("category")?.as_deref())?;
    let market = named_market(call, category, &fields.required("symbol")?)?;
    let mode = fields
        .word("tradeMode", &[("0", "REGULAR_MARGIN"), ("1", "ISOLATED_MARGIN")])?
        .ok_or_else(|| missing("tradeMode"))?;
    note_wish(call, &Setting::MarginMode, &Value::Mode(mode.into())).await?;
    note_wish(call, &Setting::Leverage(market.clone()), &read_times(&mut fields)).await?;
    admit_entry(call, &market).await.map(|()| Done::of("{}"))
}

async fn save(call: &Call) {
    let memo = call.account.modes.wishes.borrow().memo(|bot| call.layer.bots.borrow().find(bot).is_some());
    call.layer.engine.tell(Input::Relay(call.account.id, RelayRequest::Keep { memo })).await;
}

/// Whether all that the bot has asked for in the market is known to hold.
pub(super) fn is_as_asked(call: &Call, market: &Name) -> bool {
    call.account.modes.wishes.borrow().unmet(&call.bot.name, market, call.account.stream.connection()).is_none()
}

/// Refuses an entry unless the account has the margin mode and the leverage that the bot has asked for. A neighbour may have
/// changed either while the bot was flat, so they are set again where they can be.
///
/// The caller hands its order to the engine without waiting for anything else. A later change then finds it there.
pub(super) async fn admit_entry(call: &Call, market: &Name) -> Result<(), Refusal> {
    let wishes = &call.account.modes.wishes;
    let unmet = || wishes.borrow().unmet(&call.bot.name, market, call.account.stream.connection());
    // One try for each of the two settings.
    for _ in 0..2 {
        let Some((setting, value)) = unmet() else { return Ok(()) };
        let refuse = |why: &str| {
            let bot = &call.bot.name;
            Refusal::invalid(format!(
                "{bot} opens no position in {market} until the {setting} is {value}, as it has asked: {why}"
            ))
        };
        if let Some(why) = wishes.borrow().recent_refusal(&call.bot.name, &setting) {
            return Err(refuse(why));
        }
        if read(call, &setting).await?.is_some_and(|now| now != value) {
            match refusal_of(&set(call, setting.clone(), value.clone()).await) {
                Some(refusal) if refusal.will_pass() => return Err(Refusal::later(refusal.reason())),
                Some(refusal) => return Err(refuse(&refusal.reason())),
                None => {}
            }
        }
    }
    unmet().map_or(Ok(()), |(setting, _)| Err(Refusal::later(format!("the {setting} is being changed"))))
}

/// What the account has now. `None` for the leverage in portfolio margin, which has none.
async fn read(call: &Call, setting: &Setting) -> Result<Option<Value>, Refusal> {
    let modes = &call.account.modes;
    let asked = Instant::now();
    let _turn = modes.turns.take(setting.clone(), call.send_by).await?;
    if let Some(value) = modes.wishes.borrow().read_after(setting, asked) {
        return Ok(value);
    }
    let connection = call.account.stream.connection();
    let value = match setting {
        Setting::MarginMode => call
            .read("/v5/account/info", Query::new())
            .await
            .map(|info| Some(Value::Mode(Object::parse(text(&info)).object("result").text("marginMode").into()))),
        Setting::Leverage(market) => read_market(call, market).await.map(|rows| Value::of_rows(&rows)),
    };
    match &value {
        Ok(value) => modes.wishes.borrow_mut().on_read(setting, value.clone(), connection),
        // Bybit has no such market, so there is no entry to hold back.
        Err(refusal) if !refusal.is_ours() && !refusal.will_pass() && *setting != Setting::MarginMode => {
            modes.wishes.borrow_mut().forget(&call.bot.name, setting);
        }
        Err(_) => {}
    }
    value
}

/// Why the setting is not as asked after this answer.
fn refusal_of(answer: &Answer) -> Option<Refusal> {
    let refusal = match answer {
        Ok(Done::Verbatim(body)) => Refusal::in_body(body)?,
        Ok(Done::Result(..)) => return None,
        Err(refusal) => refusal.clone(),
    };
    (refusal.code != LEVERAGE_UNCHANGED).then_some(refusal)
}

/// It goes on when its caller has gone, so that nobody reads the setting while Bybit is changing it.
async fn set(call: &Call, setting: Setting, value: Value) -> Answer {
    let change = spawn_local(set_in_turn(call.extended(PATIENCE), setting, value));
    let answer = timeout_at(call.answer_by, change).await.ok().and_then(Result::ok);
    answer.unwrap_or_else(|| Err(Refusal::unknown("Bybit has not answered the change in time")))
}

async fn set_in_turn(call: Call, setting: Setting, value: Value) -> Answer {
    let modes = &call.account.modes;
    let bot = &call.bot.name;
    let _turn = modes.turns.take(setting.clone(), call.send_by).await?;
    // From here on, entries that depend on the setting wait. The earlier ones are among the engine's orders.
    let earlier = modes.wishes.borrow_mut().take_reading(&setting);
    let connection = call.account.stream.connection();
    if let Err(refusal) = stakes::check_alone(&call, &setting, &value).await {
        modes.wishes.borrow_mut().restore_reading(&setting, earlier);
        note_refusal(&call, &setting, &value, &refusal);
        return Err(refusal);
    }
    let answer = call.forward(request(&call, &setting, &value), Vetted::Yes).await.map(Done::Verbatim);
    match refusal_of(&answer) {
        Some(refusal) => note_refusal(&call, &setting, &value, &refusal),
        None => {
            tracing::info!(account = %call.account.name, strategy = %bot, "has set the {setting} to {value}");
            modes.wishes.borrow_mut().on_read(&setting, Some(value), connection);
        }
    }
    answer
}

fn note_refusal(call: &Call, setting: &Setting, value: &Value, refusal: &Refusal) {
    let account = &call.account;
    let bot = &call.bot.name;
    let why = refusal.reason();
    if !refusal.will_pass() && account.modes.wishes.borrow_mut().on_refused(bot, setting, &why) {
        let outcome = "so its entries there are refused";
        tracing::warn!(account = %account.name, strategy = %bot, "the {setting} is not {value} as it has asked, {outcome}: {why}");
    }
}

fn request(call: &Call, setting: &Setting, value: &Value) -> RestCall {
    let (path, body) = match (setting, value) {
        (Setting::Leverage(market), Value::Times([buy, sell])) => {
            let (category, symbol) = market.split_once(':').unwrap_or_default();
            (LEVERAGE_PATH, json!({"category": category, "symbol": symbol, "buyLeverage": buy, "sellLeverage": sell}))
        }
        (_, mode) => (MARGIN_PATH, json!({"setMarginMode": mode.to_string()})),
    };
    call.post(path, &body.to_string())
}
