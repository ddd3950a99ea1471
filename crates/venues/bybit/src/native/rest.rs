//! Checks a REST request, and hands it to the part that answers it.

use std::rc::Rc;

use bytes::Bytes;
use ordergate_base::json::object::tree;
use ordergate_engine::Vetted;
use serde_json::{Value, json};
use tokio::task::spawn_local;

use super::answer::{Answer, Done, Refusal, SERVER_ERROR, envelope};
use super::call::{Call, Query};
use super::layer::{Account, Layer};
use super::lists::{self, List};
use super::orders::{self, Endpoint};
use super::shares::{self, Share};
use super::{modes, positions, wallet};

const KEY_PATH: &str = "/v5/user/query-api";
/// Outside `market/`, these need no key at Bybit.
const PUBLIC: &[&str] = &[
    "announcements/index",
    "system/status",
    "spot-margin-trade/data",
    "spot-margin-trade/collateral",
    "spread/tickers",
    "spread/orderbook",
    "spread/instrument",
    "spread/recent-trade",
    "ins-loan/product-infos",
    "ins-loan/ensure-tokens-convert",
    "spot-lever-token/info",
    "spot-lever-token/reference",
    "crypto-loan/collateral-data",
    "crypto-loan/loanable-data",
    "crypto-loan-common/collateral-data",
    "crypto-loan-common/loanable-data",
    "crypto-loan-fixed/borrow-order-quote",
    "crypto-loan-fixed/supply-order-quote",
    "earn/product",
    "earn/apr-history",
    "earn/advance/product",
    "earn/advance/product-extra-info",
    "earn/liquidity-mining/product",
    "earn/fixed-term/product",
    "earn/hold-to-earn/product",
    "earn/token/product",
    "earn/rwa/product",
    "earn/token/history-apr",
    "earn/rwa/nav-chart",
    "earn/pwm/customize-plan/product",
];

/// A header that the request lacks is empty.
#[derive(Default)]
pub struct Request {
    pub method: String,
    pub path: String,
    /// Both as they came, since that is what is signed.
    pub query: String,
    pub body: Bytes,
    pub key: String,
    pub timestamp: String,
    pub recv_window: String,
    pub signature: String,
    pub broker: String,
}

pub struct Response {
    pub headers: Vec<(&'static str, String)>,
    pub body: Bytes,
}

impl Response {
    pub(super) fn of(answer: &Answer, share: Option<Share>, now_ms: u64) -> Response {
        Response { headers: shares::headers(share, answer, now_ms), body: envelope(answer, now_ms) }
    }
}

/// Dropping it stands for the caller going away.
pub async fn serve(layer: &Rc<Layer>, account: &Rc<Account>, request: Request) -> Response {
    let (answer, share) = route(layer, account, &request).await.unwrap_or_else(|refusal| (Err(refusal), None));
    Response::of(&answer, share, layer.clock.now_ms())
}

async fn route(
    layer: &Rc<Layer>,
    account: &Rc<Account>,
    request: &Request,
) -> Result<(Answer, Option<Share>), Refusal> {
    // One spelling for each path, so that none slips past the rules below.
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"/-_".contains(&byte);
    let endpoint =
        request.path.strip_prefix("/v5/").filter(|rest| rest.bytes().all(is_plain) || *rest == "market/adlAlert");
    let Some(endpoint) = endpoint.filter(|_| matches!(&*request.method, "GET" | "POST")) else {
        return Err(Refusal::new(10017, "route not found: the native API takes GET and POST under /v5/"));
    };
    let path = request.path.as_str();
    let is_read = request.method == "GET";
    if is_read && endpoint == "market/time" {
        // It is the clock that a bot's timestamps are held to.
        let now_ms = layer.clock.now_ms();
        let time = json!({"timeSecond": (now_ms / 1000).to_string(), "timeNano": format!("{now_ms}000000")});
        return Ok((Ok(Done::of(time)), None));
    }
    if is_read && (endpoint.starts_with("market/") || request.key.is_empty() && PUBLIC.contains(&endpoint)) {
        let answer = account.public.read(path, read_query(&request.query)?, layer.clock.now_ms()).await;
        return Ok((answer.map_err(|refusal| without_delaying_an_exit(endpoint, refusal)), None));
    }
    let call = authenticate(layer, account, request)?;
    // The engine judges these, and lets a bot that has lost the account cancel its orders and close its positions.
    if !endpoint.starts_with("order/") {
        call.bot.check_account(&account.name)?;
    }
    if is_out_of_reach(endpoint, is_read) {
        return Err(Refusal::forbidden(format!("{path} is out of a local key's reach")));
    }
    let share = account.shares.borrow_mut().spend(endpoint, &call.bot);
    if is_read {
        return Ok((read(&call, request, read_query(&request.query)?).await, share));
    }
    let body = String::from_utf8(request.body.to_vec()).map_err(|_| Refusal::invalid("the body is not UTF-8"))?;
    match endpoint.strip_prefix("order/").and_then(Endpoint::parse) {
        Some(endpoint) => Ok(orders::enter(call, endpoint, body).await),
        None => Ok((write(call, path, body).await, share)),
    }
}

/// freqtrade reads these two for its funding fees before each exit. It goes on without them, but after 10006 it first waits
/// 18 s for them.
fn without_delaying_an_exit(endpoint: &str, refusal: Refusal) -> Refusal {
    let is_for_fees = matches!(endpoint, "market/funding/history" | "market/mark-price-kline");
    if is_for_fees && refusal.will_last() { Refusal { code: SERVER_ERROR, ..refusal } } else { refusal }
}

/// Keys and withdrawals, whatever `allow_writes` says, and lists of orders that cannot be told apart by owner.
fn is_out_of_reach(endpoint: &str, is_read: bool) -> bool {
    let path = format!("/v5/{endpoint}");
    if endpoint.starts_with("user/") {
        return path != KEY_PATH || !is_read;
    }
    if !is_read {
        return endpoint.contains("withdraw");
    }
    let lists_orders = path.contains("/order/") || path.contains("/execution/");
    lists_orders && List::of(&path).is_none() && endpoint != "order/spot-borrow-check"
}

fn authenticate(layer: &Rc<Layer>, account: &Rc<Account>, request: &Request) -> Result<Call, Refusal> {
    let Request { key, timestamp, recv_window, signature, broker, .. } = request;
    let payload = if request.method == "GET" { request.query.as_bytes() } else { &request.body };
    let signed = [timestamp.as_bytes(), key.as_bytes(), recv_window.as_bytes(), payload].concat();
    let bot = layer.bots.borrow().verify(key, &signed, signature)?;
    Call::new((layer, account, bot), [timestamp, recv_window, broker])
}

fn read_query(text: &str) -> Result<Query, Refusal> {
    let mut query = Query::new();
    for pair in text.split('&') {
        let Some((name, value)) = url::form_urlencoded::parse(pair.as_bytes()).next() else { continue };
        // A cursor is encoded already, and goes back to Bybit as it came.
        let value = pair.strip_prefix("cursor=").unwrap_or(&value);
        if query.insert(name.to_string(), value.to_owned()).is_some() {
            return Err(Refusal::invalid(format!("`{name}` is given twice")));
        }
    }
    Ok(query)
}

async fn read(call: &Call, request: &Request, query: Query) -> Answer {
    match (request.path.as_str(), List::of(&request.path)) {
        (_, Some(list)) => lists::read(call, list, query).await,
        (positions::PATH, _) => positions::list(call, query).await,
        (wallet::PATH, _) => wallet::read(call, query).await,
        (KEY_PATH, _) => read_key(call, request, query).await,
        (path, _) => call.get(path, query).await.map(Done::Verbatim),
    }
}

/// It shows the local key in place of the real one.
async fn read_key(call: &Call, request: &Request, query: Query) -> Answer {
    let body = call.get(KEY_PATH, query).await?;
    let mut reply: Value = str::from_utf8(&body)
        .ok()
        .and_then(tree)
        .ok_or_else(|| Refusal::new(SERVER_ERROR, "Bybit's reply is unreadable"))?;
    if let Some(row) = reply["result"].as_object_mut().filter(|row| !row.is_empty()) {
        row.insert("apiKey".into(), request.key.as_str().into());
        row.insert("secret".into(), "".into());
    }
    Ok(Done::Verbatim(reply.to_string().into()))
}

async fn write(call: Call, path: &str, body: String) -> Answer {
    if let Some(answer) = modes::change(&call, path, &body).await {
        return answer;
    }
    match path {
        "/v5/position/trading-stop" => orders::trading_stop(&call, &body).await,
        // It goes on when its caller has gone.
        "/v5/order/cancel-all" => {
            let answer = spawn_local(orders::cancel_all(call, body)).await;
            answer.unwrap_or_else(|_| Err(Refusal::unknown("the gateway is stopping")))
        }
        _ => call.forward(call.post(path, &body), Vetted::No).await.map(Done::Verbatim),
    }
}
