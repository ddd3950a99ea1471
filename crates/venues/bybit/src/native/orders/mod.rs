//! Order entry, single and in batches. Each order goes through the engine as its bot's own.

mod cancel_all;
#[path = "../../../../../native/src/orders/create.rs"]
mod create;
#[path = "../../../../../native/src/stops/full.rs"]
mod full_stops;
#[path = "../../../../../native/src/orders/single.rs"]
mod single;
#[path = "../../../../../native/src/stops/forms.rs"]
mod stop_forms;
mod trading_stop;
#[path = "../../../../../native/src/stops/trailing.rs"]
mod trailing;

use std::rc::Rc;

use futures::future::{OptionFuture, join_all};
use futures::{FutureExt, TryFutureExt};
use serde_json::{Value, json};
use tokio::task::spawn_local;

pub(super) use self::cancel_all::{cancel_all, passes_filter};
use self::create::create;
use self::single::{amend, cancel, cancel_named};
pub(super) use self::stop_forms::{as_bybit_shows, is_position_stop, is_stop_id, position_stops, spent_sibling};
pub(super) use self::trading_stop::trading_stop;
use ordergate_base::json::object::{self, Object};
use ordergate_protocol::Name;
use ordergate_venue::Verb;

use self::trailing::is_trailing;
use super::answer::{Answer, Done, LATER, Refusal, UNKNOWN};
use super::call::Call;
use super::fields::Fields;
use super::ledger::Order;
use super::market::Category;
use super::shares::Share;
use super::terms::Named;
use super::turns::Turns;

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
        format!("{}_{}{}", category.product(), VERBS[self.verb as usize].0, if self.is_batch { "_batch" } else { "" })
    }
}

/// A cancel goes on when its caller has gone. A place or an amend that is still queued then is dropped.
pub(super) fn enter(call: Call, endpoint: Endpoint, body: String) -> impl Future<Output = (Answer, Option<Share>)> {
    let work = async move {
        let category = Category::required(Some(&Object::parse(&body).text("category")));
        let share = category.as_ref().ok().map(|category| endpoint.budget(*category));
        let share = share.and_then(|budget| call.account.shares.borrow_mut().spend(&budget, &call.bot));
        (serve(&call, endpoint, &body).await, share)
    };
    if endpoint.verb == Verb::Cancel {
        let stopped = |_| (Err(Refusal::unknown("the gateway is stopping")), None);
        return spawn_local(work).unwrap_or_else(stopped).left_future();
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
    let turns = Turns::default();
    let enter_in_turn = async |item| {
        // Of two items with one id, the second has to hear how the first has fared.
        let id = Object::parse(item).id("orderLinkId").filter(|_| verb == Verb::Place);
        let _turn = OptionFuture::from(id.map(|id| turns.take(id, call.send_by))).await;
        enter_one(call, category, verb, Fields::parse(item)).await
    };
    let outcomes = join_all(items.iter().map(|item| enter_in_turn(item))).await;
    let mut rows = Vec::new();
    let mut codes = Vec::new();
    for (item, outcome) in items.into_iter().map(Object::parse).zip(outcomes) {
        let (mut row, code, created) = match outcome {
            Ok(order) => (ids(&order), json!({"code": 0, "msg": "OK"}), call.layer.clock.now_ms().to_string()),
            Err(Refusal { code, message, .. }) => {
                let row = json!({"orderId": item.text("orderId"), "orderLinkId": item.text("orderLinkId")});
                (row, json!({"code": code, "msg": message}), String::new())
            }
        };
        (row["category"], row["symbol"]) = (category.name().into(), item.text("symbol").into());
        if verb == Verb::Place {
            row["createAt"] = created.into();
        }
        rows.push(row);
        codes.push(code);
    }
    Ok(Done::Result(json!({"list": rows}).to_string(), json!({"list": codes}).to_string()))
}

/// A position's stop has no `orderLinkId`, whatever the gateway calls it. Nor has an order that was adopted without one.
fn ids(order: &Order) -> Value {
    let state = order.state();
    let event = &state.event;
    let has_link_id = event.parent.is_none()
        && !is_trailing(&state)
        && !is_position_stop(event)
        && !event.client_order_id.starts_with("adopted-");
    let link_id = if has_link_id { event.client_order_id.as_str() } else { "" };
    json!({"orderId": event.venue_order_id.as_deref().unwrap_or_default(), "orderLinkId": link_id})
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
            Verb::Place => create(call, category, fields).await,
            Verb::Amend => amend(call, named_market(call, category, &mut fields), fields).await,
            Verb::Cancel => {
                let market = named_market(call, category, &mut fields);
                cancel_named(call, market, &Named::read(&mut fields)?).await
            }
        }
    };
    let outcome = outcome.await.map_err(|refusal| refusal.worded_for(category));
    count(call, verb, outcome.as_ref().err());
    outcome
}

/// An order's id is enough to find it, and Hummingbot misspells the symbol.
fn named_market(call: &Call, category: Category, fields: &mut Fields<'_>) -> Option<Name> {
    let symbol = fields.text("symbol").ok()??;
    Some(category.market(&symbol)).filter(|market| call.account.lists(market))
}

fn count(call: &Call, verb: Verb, refusal: Option<&Refusal>) {
    let outcome = match refusal {
        None => "done",
        Some(Refusal { code: LATER, .. }) => "later",
        Some(Refusal { code: UNKNOWN, message, .. }) => {
            let request = VERBS[verb as usize].0;
            tracing::warn!(strategy = %call.bot.name, "told that the outcome of a {request} is unknown: {message}");
            "unknown"
        }
        Some(_) => "refused",
    };
    call.layer.count(&call.account, &call.bot.name, outcome, 1);
}
