//! Writes and reads Rails' REST calls and refused handshakes.

use std::time::{Duration, UNIX_EPOCH};

use ordergate_base::json::object::{self, Object};
use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::RestCall;
use ordergate_venue::access::sole_member;
use ordergate_venue::rules::Rules;
use ordergate_venue::wire::{HttpRequest, HttpResponse, WireId};
use ordergate_venue::{
    Access, Availability, BudgetId, Cost, Cx, Found, HoldKind, OrderRef, Query, Reach, Settings, Signal, raw_query, url,
};
use smallvec::smallvec;

use super::Rails;
use super::limits::{
    ACCOUNT, ACCOUNT_READS, ACCOUNT_WRITES, CANCEL, CANCEL_ALL, CONNECTS, CREATE, LOGIN, MARKET_DATA, MODIFY, NEW_KEY,
    ORDER_READS, TOKENS,
};
use super::records::{Failure, balance};

#[derive(Clone, Copy, PartialEq)]
enum Class {
    OrderRead,
    /// And any other call of the order host.
    Write,
    AccountRead,
    MarketData,
}

fn class(call: &RestCall) -> Class {
    match (&*call.method, call.path.strip_prefix("/api/v1/").unwrap_or_default()) {
        ("GET", "balances" | "positions" | "fundings" | "deposits" | "withdrawals" | "open-order") => {
            Class::AccountRead
        }
        ("GET", "markets" | "product-specifications" | "contract-specifications" | "order-book" | "market-data") => {
            Class::MarketData
        }
        ("GET", _) => Class::OrderRead,
        _ => Class::Write,
    }
}

pub(super) fn access(call: &RestCall, settings: &Settings) -> Access {
    let path = call.path.to_ascii_lowercase();
    let reach = || {
        let market = sole_member(call, "market").and_then(|name| settings.market_id(&name));
        market.map_or(Reach::Account, Reach::Market)
    };
    match (&*call.method, &*call.path) {
        _ if path.split('/').any(|segment| segment == "token") => Access::Never,
        ("GET", _) if class(call) == Class::MarketData => Access::Public,
        ("GET", _) => Access::Read,
        ("POST", "/api/v1/update-leverage" | "/api/v1/update-margin-mode") => {
            Access::Margin { reach: reach(), is_open: true }
        }
        _ if path.contains("order") => Access::Never,
        _ if path.contains("leverage") || path.contains("margin") => Access::Margin { reach: reach(), is_open: false },
        _ => Access::Listed,
    }
}

/// The last budget is the narrowest.
pub(super) fn cost(query: &Query) -> Cost {
    match query {
        Query::Task(_) => smallvec![TOKENS],
        Query::Rules(_) | Query::RuleList(_) | Query::Marks(_) => smallvec![MARKET_DATA],
        Query::Sweep(_) => smallvec![CANCEL_ALL],
        Query::OpenOrders { .. } | Query::Fills { .. } | Query::Lookup { .. } => smallvec![ACCOUNT, ORDER_READS],
        Query::Positions { .. } | Query::Balances => smallvec![ACCOUNT_READS],
        Query::Raw(call) => match class(call) {
            Class::OrderRead => smallvec![ACCOUNT, ORDER_READS],
            Class::Write => smallvec![ACCOUNT, ACCOUNT_WRITES],
            Class::AccountRead => smallvec![ACCOUNT_READS],
            Class::MarketData => smallvec![MARKET_DATA],
        },
    }
}

impl Rails {
    pub(super) fn write_request(&self, query: &Query, now: Time) -> HttpRequest {
        let hosts = &self.hosts;
        let signed =
            |method, url| HttpRequest::new(method, url).header("authorization", format!("Bearer {}", self.bearer()));
        let name = |market: usize| self.settings.markets[market].as_str();
        match query {
            Query::Task(NEW_KEY) => self.token_request(self.keys.tried()),
            Query::Task(_) => self.token_request(self.keys.current()),
            Query::Rules(_) | Query::RuleList(_) => {
                HttpRequest::new("GET", url(&hosts.market_data, "/api/v1/product-specifications", []))
            }
            Query::Sweep(market) => signed("DELETE", url(&hosts.order, "/api/v1/orders", [("market", name(*market))])),
            Query::OpenOrders { cursor, .. } => signed(
                "GET",
                url(&hosts.order, "/api/v1/open-orders", cursor.as_deref().map(|cursor| ("start", cursor))),
            ),
            Query::Fills { since, cursor, .. } => {
                let from =
                    self.venue_millis(now).saturating_sub(ordergate_base::time::millis(now.since(*since))).to_string();
                let query = [("pageSize", "200"), ("startDate", &from)];
                let query = query.into_iter().chain(cursor.as_deref().map(|cursor| ("start", cursor)));
                signed("GET", url(&hosts.order, "/api/v1/completed-orders", query))
            }
            Query::Positions { .. } => signed("GET", url(&hosts.account, "/api/v1/positions", [])),
            Query::Balances => signed("GET", url(&hosts.account, "/api/v1/balances", [])),
            Query::Marks(markets) => {
                let names = markets.iter().map(|market| name(*market)).collect::<Vec<_>>().join(",");
                HttpRequest::new("GET", url(&hosts.market_data, "/api/v1/market-data", [("markets", &*names)]))
            }
            Query::Lookup { market, key } => {
                let (key, id) = match key {
                    OrderRef::Venue(id) => ("order-id", id.to_string()),
                    OrderRef::Wire(id) => ("client-request-id", self.uuid(*id)),
                    OrderRef::Native(id) => ("client-request-id", id.to_string()),
                };
                signed("GET", url(&hosts.order, "/api/v1/order", [("market", name(*market)), (key, &id)]))
            }
            Query::Raw(call) => {
                let to = |host| url(host, &call.path, raw_query(call));
                match class(call) {
                    Class::MarketData => HttpRequest::new("GET", to(&hosts.market_data)),
                    Class::AccountRead => signed("GET", to(&hosts.account)),
                    Class::OrderRead | Class::Write => signed(&call.method, to(&hosts.order)).json(call.body.clone()),
                }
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
        self.quota.on_response(&self.profile, id, response, cx);
        let body = Object::parse(&response.body);
        // A strategy's call must not cost everybody the token. The gateway's own calls tell if it is bad.
        if response.status == 401 && query.is_for_strategies() {
            return if matches!(query, Query::Raw(_)) { Ok(Found::Raw) } else { Err("HTTP 401".into()) };
        }
        if response.status != 200 {
            let cost = cost(query);
            let problem = self.read_refusal(response, cost[0], cx);
            return match query {
                Query::Raw(_) => Ok(Found::Raw),
                // A proxy's 404 page says nothing about the order.
                Query::Lookup { .. } if response.status == 404 && !body.is_empty() => Ok(Found::Order(None)),
                _ => Err(problem),
            };
        }
        self.read_body(query, &response.body, &body, cx).inspect_err(|why| cx.unread(why))
    }

    fn read_body(&mut self, query: &Query, text: &str, body: &Object<'_>, cx: &mut Cx<'_>) -> Result<Found, String> {
        let next = Some(body.text("last").into_owned()).filter(|cursor| !cursor.is_empty());
        let rows = |key| body.rows(key).ok_or(format!("the reply has no `{key}`"));
        match query {
            Query::Task(_) => self.read_token(body, cx),
            Query::Rules(_) | Query::RuleList(_) => self.read_rules(text),
            Query::Sweep(_) => {
                let message = body.text("message");
                let count =
                    message.split_once("Cancelling ").and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
                count
                    .map(|count| Found::Swept(Some(count)))
                    .ok_or("the reply does not say how many orders it cancels".into())
            }
            Query::OpenOrders { .. } => {
                let reports = rows("openOrders")?.filter_map(|row| cx.counted("an order", self.report(&row, None)));
                Ok(Found::Orders(reports.collect(), next))
            }
            Query::Fills { .. } => {
                let fills = rows("completedOrders")?.filter_map(|row| cx.counted("a fill", self.execution(&row)));
                Ok(Found::Fills(fills.collect(), next))
            }
            Query::Positions { .. } => {
                let positions = rows("positions")?.filter_map(|row| self.position(&row).transpose());
                Ok(Found::Positions(positions.collect::<Result<_, _>>()?, None))
            }
            Query::Lookup { market, .. } => match self.report(&body.object("order"), Some(*market)) {
                Some(report) => Ok(Found::Order(Some(Box::new(report)))),
                None => Err("the reply has no `order`".into()),
            },
            Query::Balances => {
                Ok(Found::Balances(vec![balance(&body.object("balances")).ok_or("the reply has no balance")?]))
            }
            Query::Marks(_) => {
                let rows = object::array(text).ok_or("the reply is not a list of market data")?;
                Ok(Found::Marks(self.marks(&rows.into_iter().map(Object::parse).collect::<Vec<_>>())))
            }
            Query::Raw(_) => Ok(Found::Raw),
        }
    }

    /// Acts on an HTTP failure of a request that was charged to `budget`, and describes it.
    pub(super) fn read_refusal(&mut self, response: &HttpResponse, budget: BudgetId, cx: &mut Cx<'_>) -> String {
        let failure = Failure::read(response.status, &Object::parse(&response.body), &response.body);
        failure.note_unknown(cx);
        if failure.is_soft_ban() {
            let wait = self.soft_ban(&failure, response.header("date").and_then(http_date), cx);
            // Rails says that a ban leaves reads alone. Where it refuses one after all, those of its kind wait too.
            match budget {
                ACCOUNT => cx.emit(Signal::Hold { budget: ORDER_READS, wait, kind: HoldKind::Ban }),
                ACCOUNT_READS => cx.emit(Signal::Hold { budget, wait, kind: HoldKind::Ban }),
                _ => {}
            }
        } else if response.status == 401 && budget != TOKENS && budget != MARKET_DATA {
            self.token = None;
            cx.emit(Signal::Task(LOGIN));
        } else if let Some(wait) = self.retry_after(response, cx.now) {
            cx.emit(Signal::Hold { budget, wait, kind: HoldKind::Throttle });
        } else if response.status == 429 {
            let wait = if budget == TOKENS {
                secs(30)
            } else if budget == CANCEL_ALL {
                secs(1)
            } else {
                self.profile.budgets[budget].window
            };
            cx.emit(Signal::Hold { budget, wait, kind: HoldKind::Throttle });
        }
        format!("HTTP {}, {}", response.status, failure.error().message)
    }

    fn retry_after(&self, response: &HttpResponse, now: Time) -> Option<Duration> {
        if !matches!(response.status, 429 | 503) {
            return None;
        }
        let dated = || Some(ms(http_date(response.header("retry-after")?)?.saturating_sub(self.venue_millis(now))));
        response.number("retry-after-ms").map(ms).or_else(|| response.number("retry-after").map(secs)).or_else(dated)
    }

    /// The deadline is on Rails' clock and in whole seconds, and a dial before it may restart the ban. So it is
    /// measured against a time that Rails itself gave, with a second to spare. Returns the wait.
    pub(super) fn soft_ban(&self, failure: &Failure, answered_ms: Option<u64>, cx: &mut Cx<'_>) -> Duration {
        let venue_now = answered_ms.unwrap_or_else(|| self.venue_millis(cx.now));
        let left = failure.ban_deadline().map_or(secs(300), |deadline| secs(deadline).saturating_sub(ms(venue_now)));
        let wait = left.saturating_add(secs(1));
        for budget in [CREATE, MODIFY, CANCEL, ACCOUNT_WRITES, CONNECTS] {
            cx.emit(Signal::Hold { budget, wait, kind: HoldKind::Ban });
        }
        wait
    }

    /// Rails' clock at that time, or up to a second less.
    pub(super) fn venue_millis(&self, time: Time) -> u64 {
        let Some((issued_secs, received)) = self.clock else { return time.millis() };
        let issued = Time::from_millis(issued_secs.saturating_mul(1000));
        let then = if time >= received { issued + time.since(received) } else { issued - received.since(time) };
        then.millis()
    }

    fn read_rules(&mut self, body: &str) -> Result<Found, String> {
        let rows = object::array(body).filter(|rows| !rows.is_empty()).ok_or("the reply is not a list of markets")?;
        let mut rules = vec![None; self.settings.markets.len()];
        for row in rows.into_iter().map(Object::parse) {
            if let Some(market) = self.market_id(&row.text("market")) {
                rules[market] = Some(Rules {
                    tick: row.positive("tickSize"),
                    lot: row.positive("lotSize"),
                    min_value: row.positive("minOrderSizeUSD"),
                    max_value: row.positive("maxOrderSizeUSD"),
                    ..Rules::default()
                });
            }
        }
        let availability =
            |rules: &Option<Rules>| if rules.is_some() { Availability::Trading } else { Availability::Unlisted };
        Ok(Found::Rules(self.rules.insert(rules).iter().map(availability).enumerate().collect()))
    }
}

fn http_date(text: &str) -> Option<u64> {
    Some(ordergate_base::time::millis(httpdate::parse_http_date(text).ok()?.duration_since(UNIX_EPOCH).ok()?))
}
