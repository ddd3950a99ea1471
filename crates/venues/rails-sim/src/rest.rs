//! Rails' token, order, account and market data hosts, on one port.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ordergate_sim::exchange::{Request, Response, with};
use ordergate_sim::floor::State;
use serde_json::{Value, json};

use super::commands::Step;
use super::frames::{error, levels, parse_order_id};
use super::{Class, Rails};

const TOKEN_SECONDS: u64 = 1800;
/// How long a cancel-all takes: its 200 means started.
const SWEEP_MS: u64 = 60;

fn ok(body: Value) -> Response {
    Response::new(200, body)
}

fn bad(message: &str) -> Response {
    error(400, "BAD_REQUEST", "SYS-0006", message)
}

/// With the characters that need escaping.
fn cursor(id: u64) -> String {
    format!("page#{id}#a+b@c")
}

fn after(request: &Request) -> Result<Option<u64>, Response> {
    let read = |text: String| text.strip_prefix("page#")?.strip_suffix("#a+b@c")?.parse().ok();
    request.query("start").map(|text| read(text).ok_or(bad("invalid start"))).transpose()
}

impl Rails {
    pub(super) fn rest(&mut self, now: u64, request: &Request) -> Response {
        let route = (&*request.method, request.path.strip_prefix("/api/v1/").unwrap_or_default());
        let market = request.query("market").map(|name| self.backend.floor.listed(&name));
        let listed = self.backend.floor.markets.iter().filter(|market| market.listed);
        match (route, market) {
            (("POST", "token"), _) => return self.login(now, request),
            (("GET", "markets"), _) => {
                return ok(json!({"markets": listed.map(|market| market.name).collect::<Vec<_>>()}));
            }
            (("GET", "product-specifications"), _) => {
                let rows = listed.map(|market| {
                    json!({"market": market.name, "tickSize": market.tick, "lotSize": market.lot, "fundingIntervalHours": 1,
                        "minOrderSizeUSD": "1", "maxOrderSizeUSD": "", "contractType": "Vanilla"})
                });
                return ok(rows.collect());
            }
            (("GET", "market-data"), _) => {
                return ok(self.market_data(now, &request.query("markets").unwrap_or_default()));
            }
            (("GET", "order-book"), Some(Some(market))) => {
                self.publish_book(now, market);
                return ok(json!({"orders": levels(self.backend.floor.book(market)), "ts": now}));
            }
            _ => {}
        }
        if !request.header("authorization").strip_prefix("Bearer ").is_some_and(|token| self.is_valid(now, token)) {
            return Response::new(401, json!({"message": "Unauthorized"}));
        }
        if route == ("DELETE", "orders") {
            return self.cancel_orders(now, request);
        }
        if market == Some(None) {
            return bad("invalid market");
        }
        let market = market.flatten();
        if matches!(route, ("GET", "open-orders" | "completed-orders" | "order" | "positions"))
            && self.backend.refuses_read(now)
        {
            let wait = (self.backend.reads_refused_until - now).div_ceil(1000);
            return error(429, "TOO_MANY_REQUESTS", "SYS-0003", "api rate limit exceeded").header("retry-after", wait);
        }
        match route {
            ("GET", "open-orders") => self.read(now, !self.is_page(), |rails| rails.open_orders(request, market)),
            ("GET", "completed-orders") => self.read(now, !self.is_page(), |rails| rails.completed_orders(request)),
            ("GET", "order") => {
                self.backend.count(now, "lookups");
                self.read(now, true, |rails| rails.order(now, request, market))
            }
            ("POST", "update-leverage" | "update-margin-mode") => match self.meter(now, Class::Write) {
                Ok(_) => self.update(route.1 == "update-leverage", &request.json()).unwrap_or_else(|refusal| refusal),
                Err((_, wait)) => error(429, "TOO_MANY_REQUESTS", "SYS-0003", "api call rate limit exceeded")
                    .header("retry-after", wait),
            },
            ("GET", "positions") => ok(self.positions(market)),
            ("GET", "balances") => ok(self.balances(market)),
            ("GET", list @ ("fundings" | "deposits" | "withdrawals")) => ok(json!({list: []})),
            _ => error(404, "NOT_FOUND", "SYS-0007", "not found"),
        }
    }

    fn login(&mut self, now: u64, request: &Request) -> Response {
        self.backend.count(now, "tokens");
        if let Err(wait) = self.logins.take(now) {
            self.backend.violation(now, "tokens_limited");
            return error(429, "TOO_MANY_REQUESTS", "SYS-0003", "Too Many Requests")
                .header("retry-after", wait.div_ceil(1000));
        }
        let keys = &self.backend.keys;
        let key =
            keys.find(|key| key.name == request.header("x-api-key") && key.secret == request.header("x-api-secret"));
        let Some(key) = key.filter(|key| keys.is_valid(*key)) else {
            return error(401, "UNAUTHORIZED", "SYS-0001", "Unauthorized");
        };
        let issued = now / 1000;
        let tier = if self.market_maker { "market_maker" } else { "retail" };
        let claims = json!({"accountType": tier, "iss": "sim", "sub": "sim", "aud": "sim", "iat": issued, "exp": issued + TOKEN_SECONDS});
        let parts = [
            json!({"alg": "HS256", "typ": "JWT"}).to_string(),
            claims.to_string(),
            self.backend.random.u128(..).to_string(),
        ];
        let token = parts.map(|part| URL_SAFE_NO_PAD.encode(part)).join(".");
        self.tokens.insert(token.clone(), ((issued + TOKEN_SECONDS) * 1000, key));
        ok(json!({"access_token": token, "token_type": "Bearer", "expires_in": TOKEN_SECONDS}))
    }

    fn cancel_orders(&mut self, now: u64, request: &Request) -> Response {
        let name = request.query("market").unwrap_or_default();
        let market = self.backend.floor.listed(&name);
        if market.is_none() && name != "all" {
            return bad("invalid market");
        }
        if market.is_some_and(|market| self.backend.floor.markets[market].closed) {
            self.backend.count(now, "market_refusals");
            return error(400, "BAD_REQUEST", "PRP-0204", "market is disabled");
        }
        self.backend.count(now, "rest_cancels");
        let id = request.query("clientRequestId").unwrap_or_else(|| format!("00000000-0000-4000-8000-{now:012x}"));
        let orders: Vec<_> = self
            .backend
            .floor
            .open()
            .filter(|order| market.is_none_or(|market| market == order.market))
            .filter(|order| !self.backend.floor.markets[order.market].closed)
            .map(|order| order.id)
            .collect();
        for (index, order) in orders.iter().enumerate() {
            self.backend.floor.set(now, *order, State::Cancelling);
            self.steps.push((now + SWEEP_MS, Step::Cancel(*order, format!("{id}#{index}"))));
        }
        let plural = if orders.len() == 1 { "" } else { "s" };
        ok(
            json!({"message": format!("Cancelling {} order{plural} for market {name} without any errors", orders.len())}),
        )
    }

    fn read(&mut self, now: u64, metered: bool, read: impl FnOnce(&mut Rails) -> Result<Value, Response>) -> Response {
        let (used, response) = match metered.then(|| self.meter(now, Class::Read)) {
            Some(Err((used, wait))) => (
                Some(used),
                error(429, "TOO_MANY_REQUESTS", "SYS-0003", "api rate limit exceeded").header("retry-after", wait),
            ),
            _ if self.backend.quirk(2) == Some(0) => (None, Response::new(502, "<html>Bad Gateway</html>")),
            used => (used.and_then(Result::ok), read(self).map_or_else(|refusal| refusal, ok)),
        };
        let limit = self.pool(Class::Read).limit;
        used.into_iter().fold(response, |response, used| {
            response.header("x-api-quota-used", used).header("x-api-quota-limit", limit)
        })
    }

    fn open_orders(&mut self, request: &Request, market: Option<usize>) -> Result<Value, Response> {
        let after = after(request)?.unwrap_or(0);
        let size = if self.backend.quirk(1).is_some() { 3 } else { 20 };
        let page: Vec<_> = self
            .backend
            .floor
            .open()
            .filter(|order| order.id > after && market.is_none_or(|market| market == order.market))
            .take(size)
            .collect();
        let last = if page.len() == size { page.last().map(|order| cursor(order.id)) } else { None };
        Ok(with(
            json!({"openOrders": page.iter().map(|order| self.order_json(order)).collect::<Vec<_>>()}),
            json!({"last": last}),
        ))
    }

    fn completed_orders(&self, request: &Request) -> Result<Value, Response> {
        let number = |name| request.query(name).and_then(|text| text.parse::<u64>().ok());
        let size = Some(number("pageSize").unwrap_or(100) as usize)
            .filter(|size| (20..=200).contains(size))
            .ok_or(bad("pageSize must be between 20 and 200"))?;
        let before = after(request)?.unwrap_or(u64::MAX);
        let period = number("startDate").unwrap_or(0)..=number("endDate").unwrap_or(u64::MAX);
        let page: Vec<_> = self
            .backend
            .floor
            .fills
            .iter()
            .rev()
            .filter(|fill| fill.id < before && period.contains(&fill.at))
            .take(size)
            .collect();
        let rows = page.iter().filter_map(|fill| {
            Some(with(
                self.fill_json(fill, fill.order.as_ref()?),
                json!({"filledAt": fill.at, "transactionHash": format!("{:064x}", fill.id)}),
            ))
        });
        let last = if page.len() == size { page.last().map(|fill| cursor(fill.id)) } else { None };
        Ok(with(json!({"completedOrders": rows.collect::<Vec<_>>()}), json!({"last": last})))
    }

    fn order(&mut self, now: u64, request: &Request, market: Option<usize>) -> Result<Value, Response> {
        let lagging = self.backend.quirk(1).is_some();
        let floor = &self.backend.floor;
        let order = match (request.query("order-id"), request.query("client-request-id")) {
            (Some(id), None) => parse_order_id(&id).and_then(|id| floor.orders.get(&id)),
            (None, Some(id)) => floor.by_client_id(0, &id),
            _ => return Err(bad("either client-request-id or order-id must be provided.")),
        };
        let visible = order.filter(|order| {
            Some(order.market) == market
                && (order.is_open() || now < order.updated + 3_600_000)
                && !(lagging && now < order.created + 5000)
        });
        visible.map(|order| json!({"order": self.order_json(order)})).ok_or(error(
            404,
            "NOT_FOUND",
            "SYS-0007",
            "order not found",
        ))
    }

    fn update(&mut self, leverage: bool, body: &Value) -> Result<Response, Response> {
        let market =
            self.backend.floor.listed(body["market"].as_str().unwrap_or_default()).ok_or(bad("invalid market"))?;
        let in_use = self.backend.floor.open().any(|order| order.market == market)
            || !self.backend.floor.position(0, market).is_zero();
        if !leverage {
            return match body["marginMode"].as_str() {
                _ if in_use => Err(error(
                    400,
                    "UPDATE_MARGIN_MODE_MARKET_IN_USE",
                    "PRP-0901",
                    "cannot update margin mode with open orders or positions in the market",
                )),
                Some(mode @ ("C" | "I")) => {
                    self.margin_modes.insert(market, mode.into());
                    Ok(ok(json!({"message": "margin mode updated successfully"})))
                }
                _ => Err(bad("invalid marginMode")),
            };
        }
        match body["leverage"].as_str() {
            _ if in_use => Err(error(400, "UPDATE_LEVERAGE_NOT_ALLOWED", "PRP-0702", "leverage update not allowed")),
            Some(value @ ("1" | "2" | "3" | "4" | "5")) => {
                match self.leverage.insert(market, value.into()).unwrap_or("1".into()) == value {
                    true => Err(error(400, "BAD_REQUEST", "PRP-0701", "leverage already has that value")),
                    false => Ok(ok(json!({"message": "leverage updated successfully"}))),
                }
            }
            _ => Err(bad("invalid leverage")),
        }
    }
}
