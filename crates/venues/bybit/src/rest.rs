//! Bybit's REST calls other than orders.

use ordergate_base::json::object::Object;
use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Name, RestCall};
use ordergate_venue::access::sole_member;
use ordergate_venue::keys::Key;
use ordergate_venue::signing::Signer;
use ordergate_venue::wire::{HttpRequest, HttpResponse, WireId};
use ordergate_venue::{
    Access, Availability, Cost, Cx, Found, MarginSettings, MarketId, MarketSpec, OrderRef, Query, Reach, Signal,
    raw_query, url,
};
use serde_json::json;

use super::account::{KEY_PATH, WALLET_PATH};
use super::answers::Quota;
use super::checks::Instrument;
use super::limits::{self, ACCOUNT, HTTP, MARGIN, NEW_KEY, OTHER, TIME};
use super::orders::RECV_WINDOW;
use super::rows::balances;
use super::table::OrderEndpoint;
use super::{Bybit, Category, margin};

const WEEK_MS: u64 = 7 * 86_400_000;

/// The parts of the API in which `allow_writes` can open a write. Bybit keeps adding products that trade, such as
/// algorithms, grid bots, RFQs and spreads, so the others stay shut.
const LISTABLE: [&str; 15] = [
    "account",
    "affiliate",
    "apilimit",
    "asset",
    "broker",
    "crypto-loan",
    "crypto-loan-common",
    "crypto-loan-fixed",
    "crypto-loan-flexible",
    "earn",
    "ins-loan",
    "lending",
    "position",
    "spot-margin-trade",
    "user",
];

pub(super) fn named_market(call: &RestCall) -> Option<Name> {
    Some(format!("{}:{}", sole_member(call, "category")?, sole_member(call, "symbol")?).into())
}

impl Bybit {
    pub(super) fn access_of(&self, call: &RestCall) -> Access {
        // Other versions of the API have other names for order entry.
        let Some(path) = call.path.strip_prefix("/v5/") else { return Access::Never };
        let path = path.to_ascii_lowercase();
        let (part, name) = path.split_once('/').unwrap_or((&path, ""));
        let margin = |reach, is_open| Access::Margin { reach, is_open };
        match (&*call.method, part, name) {
            ("GET", "market", _) | ("GET", "account", "wallet-balance" | "fee-rate" | "info") => Access::Public,
            ("GET", ..) | ("POST", "order", "pre-check") => Access::Read,
            ("POST", "position", "set-leverage" | "switch-isolated") => margin(self.reach(call), true),
            (_, "account", "set-margin-mode") if let Some(MarginSettings { mode, .. }) = self.settings.margin => {
                let is_same = sole_member(call, "setMarginMode").is_some_and(|asked| asked == margin::name_of(mode));
                Access::MarginMode { fixed: mode, is_same }
            }
            ("POST", "account", "set-margin-mode") => margin(Reach::Account, true),
            (_, "position", "trading-stop" | "move-positions") => Access::Never,
            (_, "asset", _) if name.starts_with("exchange/") || name.starts_with("covert/") => Access::Never,
            _ if !LISTABLE.contains(&part) || path.contains("/order/") || path.ends_with("-api") => Access::Never,
            (_, "position", _) => margin(self.reach(call), false),
            (_, "spot-margin-trade", _) => margin(Reach::Account, false),
            (_, "account", _) if name.starts_with("set-collateral") || name == "set-hedging-mode" => {
                margin(Reach::Account, false)
            }
            _ => Access::Listed,
        }
    }

    fn reach(&self, call: &RestCall) -> Reach {
        let name = named_market(call);
        let is_named = |spec: &MarketSpec| name.as_ref() == Some(&spec.name) && !spec.is_wildcard();
        self.profile.markets.iter().position(is_named).map_or(Reach::Account, Reach::Market)
    }

    fn signed(&self, method: &str, url: String, payload: &str, now: Time) -> HttpRequest {
        self.signed_with(self.keys.current(), method, url, payload, now)
    }

    fn signed_with(&self, key: &Key<Signer>, method: &str, url: String, payload: &str, now: Time) -> HttpRequest {
        let stamp = self.clock.millis(now).to_string();
        let signature = key.signer.sign(&format!("{stamp}{}{RECV_WINDOW}{payload}", key.id()));
        let request =
            HttpRequest::new(method, url).header("x-bapi-api-key", key.id()).header("x-bapi-timestamp", stamp);
        request.header("x-bapi-recv-window", RECV_WINDOW).header("x-bapi-sign", signature)
    }

    pub(super) fn post(&self, path: &str, body: String, now: Time) -> HttpRequest {
        self.signed("POST", format!("{}{path}", self.rest), &body, now).json(Some(body))
    }

    /// A `cursor` comes percent-encoded and goes back as it came.
    pub(super) fn get(&self, path: &str, query: &[(&str, &str)], cursor: Option<&str>, now: Time) -> HttpRequest {
        let mut target = url(&self.rest, path, query.iter().copied());
        if let Some(cursor) = cursor {
            let safe = |c: char| {
                if c.is_ascii_alphanumeric() || "%-_.~=:,".contains(c) {
                    c.to_string()
                } else {
                    format!("%{:02X}", c as u8)
                }
            };
            target = format!(
                "{target}{}cursor={}",
                if query.is_empty() { '?' } else { '&' },
                cursor.chars().map(safe).collect::<String>()
            );
        }
        if path.starts_with("/v5/market/") {
            return HttpRequest::new("GET", target);
        }
        let payload = target.split_once('?').map_or("", |(_, query)| query).to_owned();
        self.signed("GET", target, &payload, now)
    }

    fn lookup_key(&self, key: &OrderRef) -> (&'static str, String) {
        match key {
            OrderRef::Venue(id) => ("orderId", id.to_string()),
            OrderRef::Wire(id) => ("orderLinkId", self.link_id(*id)),
            OrderRef::Native(id) => ("orderLinkId", id.to_string()),
        }
    }

    fn path<'a>(&self, query: &'a Query) -> &'a str {
        match query {
            Query::Rules(_) | Query::RuleList(_) => "/v5/market/instruments-info",
            Query::Task(ACCOUNT) => self.account_path(),
            Query::Task(NEW_KEY) => KEY_PATH,
            Query::Task(MARGIN) => self.margin_path(),
            Query::Balances => WALLET_PATH,
            Query::Task(_) | Query::Marks(_) => "/v5/market/time",
            Query::Sweep(_) => "/v5/order/cancel-all",
            Query::Lookup { key, .. } if self.not_recent.contains(&self.lookup_key(key).1) => "/v5/order/history",
            Query::OpenOrders { .. } | Query::Lookup { .. } => "/v5/order/realtime",
            Query::Fills { .. } => "/v5/execution/list",
            Query::Positions { .. } => "/v5/position/list",
            Query::Raw(call) => &call.path,
        }
    }

    pub(super) fn cost_of(&self, query: &Query) -> Cost {
        let path = self.path(query).trim_start_matches("/v5/");
        let own = match query {
            Query::Sweep(market) => {
                Some(limits::order_budget(self.markets[*market].category.product(), OrderEndpoint::CancelAll))
            }
            _ if path.starts_with("market/") => None,
            _ => Some(self.endpoints.get(path).copied().unwrap_or(OTHER)),
        };
        [HTTP].into_iter().chain(own).collect()
    }

    fn get_page(&self, query: &Query, more: &[(&str, &str)], now: Time) -> HttpRequest {
        let page = self.page(query).expect("the query is for a listing");
        self.get(self.path(query), &[&page.parameters(), more].concat(), page.cursor, now)
    }

    pub(super) fn write_request(&self, query: &Query, now: Time) -> HttpRequest {
        let path = self.path(query);
        let named = |market: usize| {
            [("category", self.markets[market].category.name()), ("symbol", self.markets[market].symbol.as_str())]
        };
        match query {
            Query::Rules(market) | Query::RuleList(market) => {
                let status = self.markets[*market].asks_pre_market.then_some(("status", "PreLaunch"));
                self.get(path, &named(*market).into_iter().chain(status).collect::<Vec<_>>(), None, now)
            }
            Query::Task(ACCOUNT) => self.account_request(now),
            Query::Task(MARGIN) => self.margin_request(now),
            Query::Task(NEW_KEY) => self.signed_with(self.keys.tried(), "GET", url(&self.rest, path, []), "", now),
            Query::Balances => self.get(path, &[("accountType", "UNIFIED")], None, now),
            Query::Task(_) | Query::Marks(_) => self.get(path, &[], None, now),
            Query::Sweep(market) => {
                let [(_, category), (_, symbol)] = named(*market);
                self.post(path, json!({"category": category, "symbol": symbol}).to_string(), now)
            }
            Query::OpenOrders { .. } => self.get_page(query, &[("limit", "50")], now),
            Query::Fills { since, .. } => {
                // A start alone means the week after it, which must reach the present.
                let start = self.clock.millis(*since).max(self.clock.millis(now).saturating_sub(WEEK_MS - 3_600_000));
                self.get_page(query, &[("startTime", &start.to_string()), ("limit", "100")], now)
            }
            Query::Positions { .. } => self.get_page(query, &[("limit", "200")], now),
            Query::Lookup { market, key } => {
                let (name, id) = self.lookup_key(key);
                self.get(path, &[&named(*market)[..], &[(name, &id)]].concat(), None, now)
            }
            Query::Raw(call) if call.method == "GET" => {
                let query: Vec<_> = raw_query(call).filter(|(name, _)| *name != "cursor").collect();
                self.get(path, &query, call.query.get("cursor").map(String::as_str), now)
            }
            Query::Raw(call) => {
                let body = call.body.clone().unwrap_or("{}".into());
                self.signed(&call.method, url(&self.rest, path, raw_query(call)), &body, now).json(Some(body))
            }
        }
    }

    pub(super) fn read_response(
        &mut self,
        query: &Query,
        id: WireId,
        response: &HttpResponse,
        cx: &mut Cx<'_>,
    ) -> Result<Found, String> {
        if matches!(query, Query::Task(NEW_KEY)) {
            return self.read_trial(response, cx);
        }
        let budget = self.cost_of(query).last().copied().unwrap_or(HTTP);
        let body = Object::parse(&response.body);
        let code = body.whole::<i64>("retCode");
        self.clock.observe(cx.now, body.whole("time"), matches!(query, Query::Task(TIME)) || code == Some(10002));
        self.read_quota(id, budget, Quota::of(response), cx);
        let failure = match code {
            _ if response.status != 200 => Some(self.read_http_failure(response, budget, cx).message),
            Some(0) => None,
            // Bybit calls a symbol that it does not list a bad parameter, and has a code for an option that has expired.
            Some(10001 | 110023) if let Query::Rules(market) = query => return Ok(self.read_rules(*market, None, cx)),
            Some(10001 | 110023) if matches!(query, Query::Lookup { market, .. } if self.is_gone(*market, &body)) => {
                return Ok(Found::Order(None));
            }
            Some(10001) => Some(format!("10001 {}", body.text("retMsg"))),
            Some(code) => Some(format!(
                "{code}, {}",
                self.obey(code, &body.text("retMsg"), budget, Quota::of(response), cx).message
            )),
            None => {
                cx.unread("a reply without a `retCode`");
                Some("the reply has no `retCode`".into())
            }
        };
        let result = body.object("result");
        match (query, failure) {
            (Query::Raw(call), _) => {
                cx.signals.extend((call.path == "/v5/apilimit/set").then_some(Signal::Task(ACCOUNT)));
                Ok(Found::Raw)
            }
            (Query::Task(ACCOUNT), failure) => self.read_account_call(&result, failure, cx),
            (Query::Task(MARGIN), failure) => self.read_margin_call(&result, failure, cx),
            (_, Some(failure)) => Err(failure),
            (Query::Sweep(_), _) if result.text("success") == "0" => {
                Err("Bybit says that the cancel-all failed".into())
            }
            _ => self.read_result(query, &result, cx).inspect_err(|why| cx.unread(why)),
        }
    }

    /// Whether a call is refused because its market no longer exists, and with that any order in it.
    fn is_gone(&self, market: MarketId, refusal: &Object<'_>) -> bool {
        matches!(self.markets[market].instrument, Some(None))
            && refusal.text("retMsg").to_ascii_lowercase().contains("symbol")
    }

    fn read_result(&mut self, query: &Query, result: &Object<'_>, cx: &mut Cx<'_>) -> Result<Found, String> {
        let rows = || {
            result
                .array("list")
                .map(|rows| rows.into_iter().map(Object::parse).collect::<Vec<_>>())
                .ok_or("the reply has no `list`")
        };
        match query {
            Query::Rules(market) | Query::RuleList(market) => {
                let row = rows()?.into_iter().find(|row| row.text("symbol") == *self.markets[*market].symbol);
                Ok(self.read_rules(*market, row.as_ref(), cx))
            }
            Query::Task(_) => Ok(Found::Task(secs(60))),
            Query::Raw(_) | Query::Marks(_) => Ok(Found::Raw),
            Query::Balances => Ok(Found::Balances(rows()?.iter().flat_map(balances).collect())),
            Query::Sweep(_) => Ok(Found::Swept(Some(rows().map_or(0, |rows| rows.len())))),
            Query::OpenOrders { .. } => {
                let rows = rows()?;
                let (category, next) = self.open_page(query, result, &rows, cx);
                let reports = rows.iter().filter_map(|row| cx.counted("an order", self.report(row, category)));
                Ok(Found::Orders(reports.collect(), next))
            }
            Query::Fills { .. } => {
                let rows = rows()?;
                let (category, next) = self.open_page(query, result, &rows, cx);
                Ok(Found::Fills(rows.iter().filter_map(|row| self.fill(row, category, cx)).collect(), next))
            }
            Query::Positions { scope, .. } => {
                let rows = rows()?;
                let (category, next) = self.open_page(query, result, &rows, cx);
                let positions = rows.iter().filter_map(|row| self.position(row, category).transpose());
                let mut positions: Vec<_> = positions.collect::<Result<_, _>>()?;
                // A wildcard's listing overlaps those of the markets that are named before it.
                positions.retain(|position| self.profile.markets[position.leg.market].scope == *scope);
                Ok(Found::Positions(positions, next))
            }
            Query::Lookup { market, key } => {
                let rows = rows()?;
                let id = self.lookup_key(key).1;
                if !self.not_recent.remove(&id) && rows.is_empty() {
                    self.not_recent.insert(id);
                }
                if self.not_recent.len() > 10_000 {
                    self.not_recent.pop_first();
                }
                let report = rows
                    .first()
                    .map(|row| self.report(row, self.markets[*market].category).ok_or("the order has no id"))
                    .transpose()?;
                Ok(Found::Order(report.map(Box::new)))
            }
        }
    }

    /// Takes on the markets of a page's rows. Returns their category, and the cursor of the next page.
    fn open_page(
        &mut self,
        query: &Query,
        result: &Object<'_>,
        rows: &[Object<'_>],
        cx: &mut Cx<'_>,
    ) -> (Category, Option<String>) {
        // The last page may still carry a cursor.
        let cursor =
            Some(result.text("nextPageCursor").into_owned()).filter(|cursor| !cursor.is_empty() && !rows.is_empty());
        let page = self.page(query).expect("the query is for a listing");
        let category = page.category;
        let next = page.next(cursor);
        for row in rows {
            self.take_on_row(row, category, cx);
        }
        (category, next)
    }

    fn read_rules(&mut self, id: MarketId, row: Option<&Object<'_>>, cx: &mut Cx<'_>) -> Found {
        let market = &mut self.markets[id];
        // A pre-market perpetual is in no list unless it is asked for by its status.
        market.asks_pre_market = row.is_none() && market.category == Category::Linear && !market.asks_pre_market;
        if market.asks_pre_market {
            return Found::More;
        }
        let instrument = row.map(|row| Instrument::read(row, market.category, cx.now));
        if instrument.as_ref().is_some_and(|instrument| instrument.adventure) && self.adventure_cap.is_none() {
            let symbol = &market.symbol;
            cx.emit(Signal::Warn(format!(
                "{symbol} is in the Adventure Zone; its quota is checked only with `options.adventure_cap`"
            )));
        }
        if instrument.is_some() {
            market.is_unproven = false;
        }
        market.instrument = Some(instrument);
        if market.category == Category::Spot && row.is_none() {
            market.spot.on_unlisted(cx.now);
        } else if market.category == Category::Spot {
            self.follow_all(cx);
        }
        let availability = match row.map(|row| row.text("status")).as_deref() {
            None => Availability::Unlisted,
            Some("Delivering" | "Closed") => Availability::Closed,
            Some(_) => Availability::Trading,
        };
        Found::Rules(vec![(id, availability)])
    }
}
