//! Checks a REST request, and hands it to the part that answers it.

use std::rc::Rc;
use std::time::Duration;

use ordergate_base::json::object::tree;
use ordergate_native::orders::detached;
use ordergate_native::public::Key;
use ordergate_native::shares::Share;
use ordergate_native::{Account, Call, Cause, Layer, Query, Refusal, Request, Response, time_left};
use serde_json::{Value, json};

use super::answer::{self, Answer, Done};
use super::codes::{self, BAD_TIMESTAMP, NO_SUCH_ROUTE};
use super::lists::{self, List};
use super::orders::{self, Endpoint};
use super::{Api, modes, positions, public, wallet};

pub(super) const KEY_HEADER: &str = "x-bapi-api-key";
const DEFAULT_WINDOW_MS: u64 = 5000;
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

pub(super) async fn serve(api: &Api, layer: &Rc<Layer>, account: &Rc<Account>, request: Request) -> Response {
    let (answer, share) = route(api, layer, account, &request).await.unwrap_or_else(|refusal| (Err(refusal), None));
    answer::response(&answer, share, layer.now_ms())
}

async fn route(
    api: &Api,
    layer: &Rc<Layer>,
    account: &Rc<Account>,
    request: &Request,
) -> Result<(Answer, Option<Share>), Refusal> {
    let Some(endpoint) = endpoint_of(request) else {
        return Err(codes::refusal(NO_SUCH_ROUTE, "route not found: the native API takes GET and POST under /v5/"));
    };
    let path = request.path.as_str();
    let is_read = request.method == "GET";
    if is_read && endpoint == "market/time" {
        // It is the clock that a bot's timestamps are held to.
        let now_ms = layer.now_ms();
        let time = json!({"timeSecond": (now_ms / 1000).to_string(), "timeNano": format!("{now_ms}000000")});
        return Ok((Ok(Done::of(time)), None));
    }
    let is_unsigned = request.header(KEY_HEADER).is_empty();
    if is_read && (endpoint.starts_with("market/") || (is_unsigned && PUBLIC.contains(&endpoint))) {
        let key = Key { path: path.to_owned(), query: read_query(&request.query)? };
        let answer = public::read(account, &key, layer.now_ms()).await;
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
    let share = account.spend(endpoint, &call.bot);
    if is_read {
        return Ok((read(api, &call, request, read_query(&request.query)?).await, share));
    }
    let body = String::from_utf8(request.body.to_vec()).map_err(|_| Refusal::invalid("the body is not UTF-8"))?;
    match endpoint.strip_prefix("order/").and_then(Endpoint::parse) {
        Some(endpoint) => Ok(orders::enter(call, endpoint, body).await),
        None => Ok((write(api, call, path, body).await, share)),
    }
}

/// What follows `/v5/`. Each path is taken in one spelling only, so that none slips past the rules in [`route`].
fn endpoint_of(request: &Request) -> Option<&str> {
    let endpoint = request.path.strip_prefix("/v5/")?;
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"/-_".contains(&byte);
    let is_well_spelt = endpoint.bytes().all(is_plain) || endpoint == "market/adlAlert";
    (is_well_spelt && matches!(&*request.method, "GET" | "POST")).then_some(endpoint)
}

/// freqtrade reads these two for its funding fees before each exit. It goes on without them, but after 10006 it first
/// waits 18 s for them.
fn without_delaying_an_exit(endpoint: &str, refusal: Refusal) -> Refusal {
    let is_for_fees = matches!(endpoint, "market/funding/history" | "market/mark-price-kline");
    if is_for_fees && refusal.will_last() { Refusal { cause: Cause::VenueFault, ..refusal } } else { refusal }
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
    let key = request.header(KEY_HEADER);
    let timestamp = request.header("x-bapi-timestamp");
    let window = request.header("x-bapi-recv-window");
    let payload = if request.method == "GET" { request.query.as_bytes() } else { &request.body };
    let signed = [timestamp.as_bytes(), key.as_bytes(), window.as_bytes(), payload].concat();
    let bot = layer.verify(key, &signed, request.header("x-bapi-sign"))?;
    let valid_for = check_timestamp(timestamp, window, layer.now_ms())?;
    let broker = request.header(if request.headers.contains_key("x-referer") { "x-referer" } else { "referer" });
    Ok(Call::new(layer, account, bot, valid_for, broker))
}

/// Returns for how long the request is still valid.
pub(super) fn check_timestamp(stamp: &str, window: &str, now_ms: u64) -> Result<Duration, Refusal> {
    let window = if window.is_empty() { Ok(DEFAULT_WINDOW_MS) } else { window.parse() };
    let (Ok(stamp), Ok(window)) = (stamp.parse(), window) else {
        return Err(Refusal::invalid("X-BAPI-TIMESTAMP and X-BAPI-RECV-WINDOW must be whole milliseconds"));
    };
    time_left(stamp, window, now_ms).ok_or_else(|| {
        let times = format!("req_timestamp[{stamp}],server_timestamp[{now_ms}],recv_window[{window}]");
        codes::refusal(BAD_TIMESTAMP, format!("check your timestamp and recv_window: {times}"))
    })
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

/// The `limit` of a list, if the request has none and at most.
pub(super) struct PageSize {
    pub usual: usize,
    pub most: usize,
}

/// How many rows a page is to have. As at Bybit, a larger `limit` than the most is cut down.
pub(super) fn limit_of(query: &Query, PageSize { usual, most }: PageSize) -> Result<usize, Refusal> {
    match query.get("limit").map(|limit| limit.parse::<usize>()) {
        None | Some(Ok(0)) => Ok(usual),
        Some(Ok(limit)) => Ok(limit.min(most)),
        Some(Err(_)) => Err(Refusal::invalid("`limit` must be a whole number")),
    }
}

async fn read(api: &Api, call: &Call, request: &Request, query: Query) -> Answer {
    match (request.path.as_str(), List::of(&request.path)) {
        (_, Some(list)) => lists::read(call, list, query).await,
        (positions::PATH, _) => positions::list(api, call, query).await,
        (wallet::PATH, _) => wallet::read(&api.wallet, call, query).await,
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
        .ok_or_else(|| Refusal::new(Cause::VenueFault, "Bybit's reply is unreadable"))?;
    if let Some(row) = reply["result"].as_object_mut().filter(|row| !row.is_empty()) {
        row.insert("apiKey".into(), request.header(KEY_HEADER).into());
        row.insert("secret".into(), "".into());
    }
    Ok(Done::Verbatim(reply.to_string().into()))
}

async fn write(api: &Api, call: Call, path: &str, body: String) -> Answer {
    match path {
        modes::MARGIN_PATH => modes::set_margin_mode(&call, &body).await,
        modes::LEVERAGE_PATH => modes::set_leverage(&call, &body).await,
        modes::POSITION_MODE_PATH => modes::switch_position_mode(api, &call, &body).await,
        "/v5/position/switch-isolated" => modes::switch_isolated(&call, &body).await,
        "/v5/position/trading-stop" => orders::trading_stop(&call, &body).await,
        "/v5/order/cancel-all" => detached(orders::cancel_all(call, body)).await?,
        _ => call.post(path, &body).await.map(Done::Verbatim),
    }
}
