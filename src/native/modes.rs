//! Settings that all who trade on the account share: its margin mode, and each market's position mode and leverage.
//!
//! Bots ask for theirs again and again, so a request that changes nothing always passes.

use std::collections::BTreeSet;

use futures::future::try_join_all;

use super::answer::{Answer, Done, Refusal};
use super::call::{Call, Query, text};
use super::engine::SHARED;
use super::fields::Fields;
use super::market::{Category, Scope};
use crate::json::object::Object;
use crate::protocol::{Decimal, Name, Request, RestCall};

/// Markets whose position mode is read to see whether a request changes it.
const MAX_READS: usize = 20;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Setting {
    MarginMode,
    PositionMode,
    Leverage,
    Isolation,
}

impl Setting {
    pub fn of(path: &str) -> Option<Setting> {
        match path {
            "/v5/account/set-margin-mode" => Some(Setting::MarginMode),
            "/v5/position/switch-mode" => Some(Setting::PositionMode),
            "/v5/position/set-leverage" => Some(Setting::Leverage),
            "/v5/position/switch-isolated" => Some(Setting::Isolation),
            _ => None,
        }
    }

    fn words(self) -> &'static str {
        ["margin mode", "position mode", "leverage", "margin mode"][self as usize]
    }
}

/// What a request asks for.
enum Wish {
    MarginMode(String),
    Hedged { is_hedged: bool, names_symbol: bool },
    Leverage([Option<Decimal>; 2]),
    Other,
}

pub(super) async fn change(call: &Call, setting: Setting, path: &str, body: &str) -> Answer {
    let (markets, wish) = read(call, setting, body)?;
    let answer = decide(call, setting, RestCall { is_vetted: true, ..call.post(path, body) }, &markets, &wish).await;
    if answer.is_ok() && setting != Setting::Leverage {
        let own = markets.iter().filter(|market| call.bot.may_use(market));
        own.for_each(|market| call.bot.note_use(&call.account.name, market));
    }
    answer
}

/// The config's markets that the request concerns, and what it asks for them.
fn read(call: &Call, setting: Setting, body: &str) -> Result<(Vec<Name>, Wish), Refusal> {
    let (mut fields, mut markets) = (Fields::parse(body)?, call.account.config.borrow().markets.clone());
    let wish = if setting == Setting::MarginMode {
        markets.retain(|market| Category::Spot.symbol_of(market).is_none());
        Wish::MarginMode(fields.required("setMarginMode")?)
    } else {
        let scope = Scope {
            category: Category::required(fields.text("category")?.as_deref())?,
            symbol: fields.text("symbol")?,
            base_coin: None,
            settle_coin: fields.text("coin")?.filter(|_| setting == Setting::PositionMode),
        };
        markets.retain(|market| scope.covers(market));
        if scope.settle_coin.is_none() || scope.symbol.is_some() {
            let market = scope.category.market(scope.symbol.as_deref().unwrap_or_default());
            if !markets.contains(&market) || !call.bot.may_use(&market) {
                return Err(Refusal::invalid(format!("`{market}` is not a market that {} may use", call.bot.name)));
            }
        }
        match setting {
            Setting::PositionMode => Wish::Hedged {
                is_hedged: fields.word("mode", &[("0", false), ("3", true)])?.unwrap_or(false),
                names_symbol: scope.symbol.is_some(),
            },
            Setting::Leverage => Wish::Leverage([fields.positive("buyLeverage")?, fields.positive("sellLeverage")?]),
            _ => Wish::Other,
        }
    };
    // The body goes as it came, so no second spelling of a field may hide in it.
    fields.into_unknown()?;
    Ok((markets, wish))
}

async fn decide(call: &Call, setting: Setting, request: RestCall, markets: &[Name], wish: &Wish) -> Answer {
    if let Wish::MarginMode(mode) = wish {
        // freqtrade asks before every order, and this read has fifty times the budget.
        let info = call.get("/v5/account/info", Query::new()).await?;
        if Object::parse(text(&info)).object("result").text("marginMode") == *mode {
            return Ok(Done::of(r#"{"reasons":[]}"#));
        }
    }
    let shared = shared_markets(call, setting, markets).await?;
    let Some(first) = shared.first() else { return call.forward(request).await.map(Done::Verbatim) };
    let is_unchanged = matches!(wish, Wish::Hedged { .. } | Wish::Leverage(_))
        && try_join_all(shared.iter().take(MAX_READS).map(|market| is_as_wished(call, market, wish)))
            .await?
            .into_iter()
            .all(|is_so| is_so);
    match wish {
        Wish::Hedged { names_symbol: false, .. } if is_unchanged => Ok(Done::of("{}")),
        Wish::Hedged { .. } if is_unchanged => Err(Refusal::new(110025, "Position mode is not modified")),
        Wish::Leverage(_) if is_unchanged => Err(Refusal::new(110043, "leverage not modified")),
        // After 10001 freqtrade goes on to place its stop. After any other code it would not.
        _ => Err(Refusal::invalid(format!(
            "the {} stays, since {first} is not {}'s alone; give the bot a sub-account of its own",
            setting.words(),
            call.bot.name
        ))),
    }
}

/// Those of the markets where a change could hurt somebody else. Leverage matters only to a position or an order. A
/// mode matters also to a bot that is flat between two trades.
async fn shared_markets(call: &Call, setting: Setting, markets: &[Name]) -> Result<BTreeSet<Name>, Refusal> {
    let (account, bot) = (&call.account.name, &call.bot);
    let ask = |request| call.layer.engine.ask(SHARED, request, call.answer_by);
    let (status, orders) = futures::try_join!(ask(Request::Status), ask(Request::Orders))?;
    let positions = status.gateway.into_iter().flat_map(|status| status.positions);
    let positions = positions.filter(|row| !row.qty.is_zero()).map(|row| (row.strategy, row.account, row.market));
    let orders =
        orders.orders.into_iter().flatten().map(|row| (row.strategy.unwrap_or_default(), row.account, row.market));
    let of_others = positions.chain(orders).filter(|(owner, held_in, _)| *owner != bot.name && held_in == account);
    let held: BTreeSet<_> = of_others.map(|(.., market)| market).collect();
    let mut others = call.layer.bots.borrow().all();
    others.retain(|other| other.name != bot.name && setting != Setting::Leverage);
    let is_shared = |market: &&Name| {
        held.contains(*market) || !bot.may_use(market) || others.iter().any(|other| other.uses(account, market))
    };
    Ok(markets.iter().filter(is_shared).cloned().collect())
}

async fn is_as_wished(call: &Call, market: &Name, wish: &Wish) -> Result<bool, Refusal> {
    let (category, symbol) = market.split_once(':').unwrap_or_default();
    let query = [("category", category), ("symbol", symbol)].map(|(name, value)| (name.into(), value.into()));
    let body = call.get("/v5/position/list", query.into()).await?;
    let rows: Vec<_> = Object::parse(text(&body)).object("result").rows("list").unwrap_or_default().collect();
    let is_so = |row: &Object<'_>| match (wish, row.whole::<u8>("positionIdx").unwrap_or(0)) {
        (Wish::Hedged { is_hedged, .. }, leg) => *is_hedged == (leg > 0),
        (Wish::Leverage([buy, sell]), leg) => row.positive("leverage") == if leg == 2 { *sell } else { *buy },
        _ => false,
    };
    Ok(!rows.is_empty() && rows.iter().all(is_so))
}
