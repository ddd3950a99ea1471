//! Bybit's REST calls other than orders.

use secrecy::ExposeSecret;
use serde_json::json;

use super::Bybit;
use super::answers::Quota;
use super::checks::Instrument;
use super::limits::{self, ACCOUNT, HTTP, OTHER, TIME};
use super::orders::RECV_WINDOW;
use super::streams::coins;
use super::table::{BIZ_TYPES, CANCEL_ALL, DEFAULT_RATES, Tier};
use crate::base::time::{Time, secs};
use crate::json::object::Object;
use crate::net::wire::{HttpRequest, HttpResponse, WireId};
use crate::protocol::RestCall;
use crate::venue::{Access, Availability, Cost, Cx, Found, MarketId, OrderRef, Query, Signal, raw_query, url};

const WEEK_MS: u64 = 7 * 86_400_000;

/// One request of the account task.
#[derive(Clone, Copy)]
pub(super) enum AccountCall {
    Uid,
    Rates,
    Wallet,
    /// Arms disconnect-cancel-all for a product.
    Dcp(usize),
}

pub(super) fn access(call: &RestCall) -> Access {
    let path = call.path.to_ascii_lowercase();
    let open = [
        "/v5/position/set-leverage",
        "/v5/position/switch-isolated",
        "/v5/account/set-margin-mode",
        "/v5/order/pre-check",
    ];
    match &*call.method {
        // Other versions of the API have other names for order entry.
        _ if !call.path.starts_with("/v5/") => Access::Never,
        "GET" => Access::Open,
        "POST" if open.contains(&call.path.as_str()) => Access::Open,
        _ if path.contains("/order/") || path.ends_with("/trading-stop") || path.ends_with("-api") => Access::Never,
        _ => Access::Listed,
    }
}

impl Bybit {
    fn signed(&self, method: &str, url: String, payload: &str, now: Time) -> HttpRequest {
        let (stamp, key) = (self.clock.millis(now).to_string(), self.settings.key.expose_secret());
        let signature = self.signer.sign(&format!("{stamp}{key}{RECV_WINDOW}{payload}"));
        let request = HttpRequest::new(method, url).header("x-bapi-api-key", key).header("x-bapi-timestamp", stamp);
        request.header("x-bapi-recv-window", RECV_WINDOW).header("x-bapi-sign", signature)
    }

    pub(super) fn post(&self, path: &str, body: String, now: Time) -> HttpRequest {
        self.signed("POST", format!("{}{path}", self.rest), &body, now).json(Some(body))
    }

    /// A `cursor` comes percent-encoded and goes back as it came.
    fn get(&self, path: &str, query: &[(&str, &str)], cursor: Option<&str>, now: Time) -> HttpRequest {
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

    fn plan_account_calls(&self) -> Vec<AccountCall> {
        let dcp = self.products().into_iter().filter(|_| self.dcp_seconds.is_some()).map(AccountCall::Dcp);
        let pro = matches!(self.tier, Tier::Pro(_));
        let others = [
            (AccountCall::Wallet, self.adventure_cap.is_some()),
            (AccountCall::Rates, pro),
            (AccountCall::Uid, pro && self.uid.is_none()),
        ];
        others.into_iter().filter(|(_, wanted)| *wanted).map(|(call, _)| call).chain(dcp).collect()
    }

    /// The account task's next request. With nothing to do, it reads the time.
    fn account_call(&self) -> Option<AccountCall> {
        self.account_calls.last().copied().or_else(|| self.plan_account_calls().pop())
    }

    fn lookup_key(&self, key: &OrderRef) -> (&'static str, String) {
        match key {
            OrderRef::Venue(id) => ("orderId", id.to_string()),
            OrderRef::Wire(id) => ("orderLinkId", self.link_id(*id)),
        }
    }

    fn path<'a>(&self, query: &'a Query) -> &'a str {
        match query {
            Query::Rules(_) => "/v5/market/instruments-info",
            Query::Task(ACCOUNT) => match self.account_call() {
                Some(AccountCall::Uid) => "/v5/user/query-api",
                Some(AccountCall::Rates) => "/v5/apilimit/query",
                Some(AccountCall::Wallet) => "/v5/account/wallet-balance",
                Some(AccountCall::Dcp(_)) => "/v5/order/disconnected-cancel-all",
                None => "/v5/market/time",
            },
            Query::Task(_) => "/v5/market/time",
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
            Query::Sweep(market) => Some(limits::order_budget(self.markets[*market].category.product(), CANCEL_ALL)),
            _ if path.starts_with("market/") => None,
            _ => Some(self.endpoints.get(path).copied().unwrap_or(OTHER)),
        };
        [HTTP].into_iter().chain(own).collect()
    }

    /// The parameters that name a listing's share of the account.
    fn scope(&self, scope: usize) -> Vec<(&str, &str)> {
        let market = &self.markets[self.scopes[scope]];
        [("category", market.category.name())].into_iter().chain(market.filter()).collect()
    }

    pub(super) fn write_request(&self, query: &Query, now: Time) -> HttpRequest {
        let path = self.path(query);
        let named = |market: usize| {
            [("category", self.markets[market].category.name()), ("symbol", self.markets[market].symbol.as_str())]
        };
        match query {
            Query::Rules(market) => self.get(path, &named(*market), None, now),
            Query::Task(ACCOUNT) => match self.account_call() {
                Some(AccountCall::Rates) => {
                    self.get(path, &[("uids", self.uid.as_deref().unwrap_or_default())], None, now)
                }
                Some(AccountCall::Wallet) => self.get(path, &[("accountType", "UNIFIED")], None, now),
                Some(AccountCall::Dcp(product)) => self.post(
                    path,
                    json!({"product": BIZ_TYPES[product], "timeWindow": self.dcp_seconds}).to_string(),
                    now,
                ),
                _ => self.get(path, &[], None, now),
            },
            Query::Task(_) => self.get(path, &[], None, now),
            Query::Sweep(market) => {
                let [(_, category), (_, symbol)] = named(*market);
                self.post(path, json!({"category": category, "symbol": symbol}).to_string(), now)
            }
            Query::OpenOrders { scope, cursor } => {
                self.get(path, &[&self.scope(*scope)[..], &[("limit", "50")]].concat(), cursor.as_deref(), now)
            }
            Query::Fills { scope, since, cursor } => {
                // A start alone means the week after it, which must reach the present.
                let start = self
                    .clock
                    .millis(*since)
                    .max(self.clock.millis(now).saturating_sub(WEEK_MS - 3_600_000))
                    .to_string();
                // The list of fills has no filter by settlement coin.
                let mut filter = self.scope(*scope);
                filter.retain(|(name, _)| *name != "settleCoin");
                self.get(
                    path,
                    &[&filter[..], &[("startTime", &start), ("limit", "100")]].concat(),
                    cursor.as_deref(),
                    now,
                )
            }
            Query::Positions { scope, cursor } => {
                self.get(path, &[&self.scope(*scope)[..], &[("limit", "200")]].concat(), cursor.as_deref(), now)
            }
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
            Some(10001) => Some(format!("10001 {}", body.text("retMsg"))),
            Some(code) => Some(format!(
                "{code}, {}",
                self.obey(code, &body.text("retMsg"), budget, Quota::of(response), cx).message
            )),
            None => Some("the reply has no `retCode`".into()),
        };
        let result = body.object("result");
        let rows = || {
            result
                .array("list")
                .map(|rows| rows.into_iter().map(Object::parse).collect::<Vec<_>>())
                .ok_or("the reply has no `list`")
        };
        // The last page may still carry a cursor.
        let next = |rows: &[Object<'_>]| {
            Some(result.text("nextPageCursor").into_owned()).filter(|cursor| !cursor.is_empty() && !rows.is_empty())
        };
        match (query, failure) {
            (Query::Raw(call), _) => {
                cx.signals.extend((call.path == "/v5/apilimit/set").then_some(Signal::Task(ACCOUNT)));
                Ok(Found::Raw)
            }
            (Query::Task(ACCOUNT), failure) => self.read_account_call(&result, failure, cx),
            (_, Some(failure)) => Err(failure),
            (Query::Rules(market), _) => {
                let row = rows()?.into_iter().find(|row| row.text("symbol") == *self.markets[*market].symbol);
                Ok(self.read_rules(*market, row.as_ref(), cx))
            }
            (Query::Task(_), _) => Ok(Found::Task(secs(60))),
            (Query::Sweep(_), _) if result.text("success") == "0" => {
                Err("Bybit says that the cancel-all failed".into())
            }
            (Query::Sweep(_), _) => Ok(Found::Swept(Some(rows().map_or(0, |rows| rows.len())))),
            (Query::OpenOrders { scope, .. }, _) => {
                let (rows, category) = (rows()?, self.markets[self.scopes[*scope]].category);
                Ok(Found::Orders(rows.iter().filter_map(|row| self.report(row, category)).collect(), next(&rows)))
            }
            (Query::Fills { scope, .. }, _) => {
                let (rows, category) = (rows()?, self.markets[self.scopes[*scope]].category);
                Ok(Found::Fills(rows.iter().filter_map(|row| self.execution(row, category)).collect(), next(&rows)))
            }
            (Query::Positions { scope, .. }, _) => {
                let (rows, category) = (rows()?, self.markets[self.scopes[*scope]].category);
                Ok(Found::Positions(rows.iter().filter_map(|row| self.position(row, category)).collect(), next(&rows)))
            }
            (Query::Lookup { market, key }, _) => {
                let (rows, id) = (rows()?, self.lookup_key(key).1);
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

    fn read_rules(&mut self, id: MarketId, row: Option<&Object<'_>>, cx: &mut Cx<'_>) -> Found {
        let market = &mut self.markets[id];
        let instrument = row.map(|row| Instrument::read(row, market.category, cx.now));
        if instrument.as_ref().is_some_and(|instrument| instrument.adventure) && self.adventure_cap.is_none() {
            let symbol = &market.symbol;
            cx.emit(Signal::Warn(format!(
                "{symbol} is in the Adventure Zone; its quota is checked only with `options.adventure_cap`"
            )));
        }
        market.instrument = Some(instrument);
        let availability = match row.map(|row| row.text("status")).as_deref() {
            None => Availability::Unlisted,
            Some("Delivering" | "Closed") => Availability::Closed,
            Some(_) => Availability::Trading,
        };
        Found::Rules(vec![(id, availability)])
    }

    /// One call that fails does not keep the others from being done.
    fn read_account_call(
        &mut self,
        result: &Object<'_>,
        failure: Option<String>,
        cx: &mut Cx<'_>,
    ) -> Result<Found, String> {
        if self.account_calls.is_empty() {
            self.account_calls = self.plan_account_calls();
        }
        let call = self.account_calls.pop();
        if let Some(failure) = failure {
            return Err(if matches!(call, Some(AccountCall::Dcp(_))) {
                format!("disconnect-cancel-all is not armed: {failure}")
            } else {
                failure
            });
        }
        let rows = result.rows("list").unwrap_or_default();
        match call {
            Some(AccountCall::Uid) => self.uid = result.id("userID"),
            Some(AccountCall::Wallet) => self.wallet = Some(rows.flat_map(|row| coins(&row)).collect()),
            Some(AccountCall::Rates) => {
                for (product, limit) in rows.filter_map(|row| {
                    BIZ_TYPES.iter().position(|name| *name == row.text("bizType")).zip(row.whole::<u32>("rate"))
                }) {
                    let raised = (0..=CANCEL_ALL)
                        .filter(|endpoint| DEFAULT_RATES[product][*endpoint] == DEFAULT_RATES[product][0] && limit > 0);
                    cx.signals.extend(
                        raised.map(|endpoint| Signal::Limit { budget: limits::order_budget(product, endpoint), limit }),
                    );
                }
            }
            _ => {}
        }
        Ok(if self.account_calls.is_empty() { Found::Task(secs(300)) } else { Found::More })
    }
}
