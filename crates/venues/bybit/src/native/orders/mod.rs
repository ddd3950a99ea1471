//! Bybit's requests for order entry, single and in batches.

mod amend;
mod cancel_all;
mod trading_stop;

use std::rc::Rc;

use futures::future::join_all;
use futures::{FutureExt, TryFutureExt};
use ordergate_base::json::object::{self, Object};
use ordergate_native::fields::Fields;
use ordergate_native::ledger::Order;
use ordergate_native::shares::Share;
use ordergate_native::{Call, Refusal, Turns, orders};
use ordergate_protocol::Name;
use ordergate_venue::Verb;
use serde_json::{Value, json};

use self::amend::amend;
pub(super) use self::cancel_all::{cancel_all, passes_filter};
pub(super) use self::trading_stop::trading_stop;
use super::answer::{Answer, Done};
use super::codes;
use super::terms::{self, Create};
use crate::Category;

const VERBS: [(&str, Verb); 3] = [("create", Verb::Place), ("amend", Verb::Amend), ("cancel", Verb::Cancel)];

/// An endpoint under `/v5/order/`, which is also an op of the trade socket.
#[derive(Clone, Copy)]
pub(super) struct Endpoint {
    pub verb: Verb,
    is_batch: bool,
}

impl Endpoint {
    pub fn parse(name: &str) -> Option<Endpoint> {
        let single = name.strip_suffix("-batch");
        let (_, verb) = VERBS.into_iter().find(|(word, _)| *word == single.unwrap_or(name))?;
        Some(Endpoint { verb, is_batch: single.is_some() })
    }

    fn budget(self, category: Category) -> String {
        let verb = VERBS.iter().find(|(_, verb)| *verb == self.verb).map_or("", |(word, _)| word);
        let batch = if self.is_batch { "_batch" } else { "" };
        format!("{}_{verb}{batch}", category.budget_prefix())
    }
}

/// A cancel goes on when its caller has gone. A place or an amend that is still queued then is dropped.
pub(super) fn enter(call: Call, endpoint: Endpoint, body: String) -> impl Future<Output = (Answer, Option<Share>)> {
    let work = async move {
        let category = Category::parse(&Object::parse(&body).text("category"));
        let share = category.and_then(|category| call.account.spend(&endpoint.budget(category), &call.bot));
        (serve(&call, endpoint, &body).await, share)
    };
    if endpoint.verb == Verb::Cancel {
        return orders::detached(work).unwrap_or_else(|refusal| (Err(refusal), None)).left_future();
    }
    work.right_future()
}

async fn serve(call: &Call, Endpoint { verb, is_batch }: Endpoint, body: &str) -> Answer {
    let mut fields = Fields::parse(body)?;
    let category = Category::required(fields.text("category")?.as_deref())?;
    if !is_batch {
        return Ok(Done::of(ids(&*enter_one(call, category, verb, Ok(fields)).await?)));
    }
    let items = fields.raw("request").and_then(object::array);
    let most = if category == Category::Spot { 10 } else { 20 };
    let Some(items) = items.filter(|items| (1..=most).contains(&items.len())) else {
        return Err(Refusal::invalid(format!("`request` must list 1 to {most} orders")));
    };
    Ok(serve_batch(call, category, verb, items).await)
}

async fn serve_batch(call: &Call, category: Category, verb: Verb, items: Vec<&str>) -> Done {
    let turns = Turns::default();
    let enter_in_turn = async |item| {
        // Of two items with one id, the second has to hear how the first has fared.
        let _turn = match Object::parse(item).id("orderLinkId") {
            Some(id) if verb == Verb::Place => turns.take(id, call).await.ok(),
            _ => None,
        };
        enter_one(call, category, verb, Fields::parse(item)).await
    };
    let outcomes = join_all(items.iter().map(|item| enter_in_turn(item))).await;
    let mut rows = Vec::new();
    let mut codes = Vec::new();
    for (item, outcome) in items.into_iter().map(Object::parse).zip(outcomes) {
        let (mut row, code, created) = match outcome {
            Ok(order) => (ids(&order), json!({"code": 0, "msg": "OK"}), call.layer.now_ms().to_string()),
            Err(refusal) => {
                let row = json!({"orderId": item.text("orderId"), "orderLinkId": item.text("orderLinkId")});
                (row, json!({"code": codes::of(&refusal), "msg": refusal.message}), String::new())
            }
        };
        row["category"] = category.name().into();
        row["symbol"] = item.text("symbol").into();
        if verb == Verb::Place {
            row["createAt"] = created.into();
        }
        rows.push(row);
        codes.push(code);
    }
    Done::Result(json!({"list": rows}).to_string(), json!({"list": codes}).to_string())
}

fn ids(order: &Order) -> Value {
    let state = order.state();
    let venue_id = state.event.venue_order_id.as_deref().unwrap_or_default();
    json!({"orderId": venue_id, "orderLinkId": orders::shown_client_id(&state)})
}

async fn enter_one(
    call: &Call,
    category: Category,
    verb: Verb,
    fields: Result<Fields<'_>, Refusal>,
) -> Result<Rc<Order>, Refusal> {
    let outcome = async {
        let mut fields = fields?;
        fields.raw("category");
        match verb {
            Verb::Place => {
                let new_id = || orders::new_id(call, "n-");
                let Create { place, attached } = terms::create(&call.account.name, category, fields, new_id)?;
                orders::create(call, place, attached).await
            }
            Verb::Amend => amend(call, named_market(call, category, &mut fields), fields).await,
            Verb::Cancel => {
                let market = named_market(call, category, &mut fields);
                orders::cancel_named(call, market, &terms::named_order(&mut fields)?).await
            }
        }
    };
    let outcome = outcome.await.map_err(|refusal| codes::for_category(refusal, category));
    orders::count(call, verb, outcome.as_ref().err());
    outcome
}

/// An order's id is enough to find it, and Hummingbot misspells the symbol.
fn named_market(call: &Call, category: Category, fields: &mut Fields<'_>) -> Option<Name> {
    let symbol = fields.text("symbol").ok()??;
    Some(category.market(&symbol)).filter(|market| call.account.lists(market))
}
