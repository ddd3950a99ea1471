//! Bybit's calls for the margin mode, the leverage and the position mode.

use ordergate_base::json::object::Object;
use ordergate_base::text::printable;
use ordergate_native::fields::{Fields, missing};
use ordergate_native::modes::{self, Outcome, Setting, SharedMarkets, Value};
use ordergate_native::positions::{Leg, PositionRow};
use ordergate_native::{Call, Errors, Query, Refusal, text};
use ordergate_protocol::Name;
use serde_json::json;

use super::answer::{Answer, Done};
use super::codes::{self, LEVERAGE_UNCHANGED, POSITION_MODE_UNCHANGED};
use super::market::Scope;
use super::terms::TERMS;
use super::{Api, positions};
use crate::Category;

pub(super) const MARGIN_PATH: &str = "/v5/account/set-margin-mode";
pub(super) const LEVERAGE_PATH: &str = "/v5/position/set-leverage";
pub(super) const POSITION_MODE_PATH: &str = "/v5/position/switch-mode";

/// The request is written anew, as that for the leverage is, so other fields do no harm.
pub(super) async fn set_margin_mode(call: &Call, body: &str) -> Answer {
    let mode = Fields::parse(body)?.required("setMarginMode")?;
    match modes::request(call, Setting::MarginMode, Value::Mode(printable(&mode, 32).into())).await? {
        Outcome::Unchanged => Ok(Done::of(r#"{"reasons":[]}"#)),
        Outcome::Answered(body) => Ok(Done::Verbatim(body)),
    }
}

pub(super) async fn set_leverage(call: &Call, body: &str) -> Answer {
    let mut fields = Fields::parse(body)?;
    let category = Category::required(fields.text("category")?.as_deref())?;
    if !category.is_future() {
        return Err(Refusal::invalid("`category` must be linear or inverse"));
    }
    let market = named_market(call, category, &fields.required("symbol")?)?;
    match modes::request(call, Setting::Leverage(market), asked_leverage(&mut fields)).await? {
        Outcome::Unchanged => Err(codes::in_bybits_words(LEVERAGE_UNCHANGED, "leverage not modified")),
        Outcome::Answered(body) => Ok(Done::Verbatim(body)),
    }
}

/// It sets one market's margin mode and leverage. A unified account has no such mode, so it is taken for the account's.
pub(super) async fn switch_isolated(call: &Call, body: &str) -> Answer {
    let mut fields = Fields::parse(body)?;
    let category = Category::required(fields.text("category")?.as_deref())?;
    let market = named_market(call, category, &fields.required("symbol")?)?;
    let mode = fields.word("tradeMode", &[("0", "REGULAR_MARGIN"), ("1", "ISOLATED_MARGIN")])?;
    let mode = mode.ok_or_else(|| missing("tradeMode"))?;
    modes::note_preference(call, &Setting::MarginMode, &Value::Mode(mode.into())).await?;
    modes::note_preference(call, &Setting::Leverage(market.clone()), &asked_leverage(&mut fields)).await?;
    modes::admit_entry(call, &market).await?;
    Ok(Done::of("{}"))
}

/// For one symbol, or for all of a settle coin.
pub(super) async fn switch_position_mode(api: &Api, call: &Call, body: &str) -> Answer {
    let mut fields = Fields::parse(body)?;
    let category = Category::required(fields.text("category")?.as_deref())?;
    let symbol = fields.text("symbol")?;
    let scope = Scope::new(category, symbol, None, fields.text("coin")?);
    let is_hedged = fields.word("mode", &[("0", false), ("3", true)])?.ok_or_else(|| missing("mode"))?;
    // The body goes as it came, so no second spelling of a field may hide in it.
    fields.into_unknown(TERMS)?;
    if scope.symbol.is_some() || scope.settle_coin.is_none() {
        named_market(call, category, scope.symbol.as_deref().unwrap_or_default())?;
    }
    let answer = match api.position_modes.check(call, &scope, is_hedged).await? {
        SharedMarkets::InThatMode if scope.symbol.is_some() => {
            Err(codes::in_bybits_words(POSITION_MODE_UNCHANGED, "Position mode is not modified"))
        }
        SharedMarkets::Unread => Ok(Done::of("{}")),
        SharedMarkets::None | SharedMarkets::InThatMode => {
            let reply = call.post_vetted(POSITION_MODE_PATH, body).await?;
            if api.refusal_in(text(&reply)).is_some_and(|refusal| codes::of(&refusal) != POSITION_MODE_UNCHANGED) {
                return Ok(Done::Verbatim(reply));
            }
            Ok(Done::Verbatim(reply))
        }
    };
    api.position_modes.on_granted(call, scope, is_hedged);
    answer
}

/// The market that a request names, if the bot may use it.
fn named_market(call: &Call, category: Category, symbol: &str) -> Result<Name, Refusal> {
    let market = category.market(symbol);
    modes::check_market(call, &market)?;
    Ok(market)
}

/// One that is missing or unreadable counts as 0, which Bybit refuses. So the bot's entries are held back all the same.
fn asked_leverage(fields: &mut Fields<'_>) -> Value {
    let read = |name| fields.positive(name).ok().flatten().unwrap_or_default();
    Value::Leverage(["buyLeverage", "sellLeverage"].map(read))
}

pub(super) async fn read(api: &Api, call: &Call, setting: &Setting) -> Result<Option<Value>, Refusal> {
    match setting {
        Setting::MarginMode => {
            let info = call.read("/v5/account/info", Query::new()).await?;
            Ok(Some(Value::Mode(Object::parse(text(&info)).object("result").text("marginMode").into())))
        }
        Setting::Leverage(market) => Ok(leverage_in(&positions::read_market(api, call, market).await?)),
    }
}

/// The leverage that one market's position rows show. In one-way mode, one row stands for both sides.
fn leverage_in(rows: &[PositionRow]) -> Option<Value> {
    let of_leg = |index| {
        let row = rows.iter().find(|row| row.leg.index.is_none_or(|own| own == index))?;
        Object::parse(&row.text).positive("leverage")
    };
    Some(Value::Leverage([of_leg(Leg::LONG)?, of_leg(Leg::SHORT)?]))
}

pub(super) fn request_for(setting: &Setting, value: &Value) -> (&'static str, String) {
    match (setting, value) {
        (Setting::Leverage(market), Value::Leverage([buy, sell])) => {
            let (category, symbol) = market.split_once(':').unwrap_or_default();
            let body = json!({"category": category, "symbol": symbol, "buyLeverage": buy, "sellLeverage": sell});
            (LEVERAGE_PATH, body.to_string())
        }
        (_, mode) => (MARGIN_PATH, json!({"setMarginMode": mode.to_string()}).to_string()),
    }
}
