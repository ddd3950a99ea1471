//! Bullish's REST calls other than orders, and what its limit headers and refusals mean.

use ordergate_base::json::object::{self, Object};
use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::{Error, ErrorCode, RestCall};
use ordergate_venue::wire::{HttpRequest, HttpResponse, WireId};
use ordergate_venue::{
    Access, Availability, BudgetId, Cost, Cx, Found, HoldKind, MarketId, OrderRef, Query, Report, Signal, raw_query,
};
use serde_json::json;
use smallvec::smallvec;

use super::block::{Refusals, Verdict};
use super::codes::{CATEGORY_SPENT, GLOBAL_BREACH, blames_nonce, reason};
use super::limits::{
    DEAD_MAN, IP, MARKET_DATA, NEW_KEY, NEW_ORDERS, ORDERS, OTHER, PUBLIC, SESSION, TIME, market_type,
};
use super::orders::{Listing, balance};
use super::session::{Step, refusal_text};
use super::{Bullish, PREFIX};

const DAY_MS: u64 = 86_400_000;
/// How far REST may lag the private socket.
const REST_LAG_MS: u64 = 2000;
const MARKET_PATHS: [&str; 7] = [
    "/v1/markets",
    "/v1/market-data",
    "/v1/history/markets",
    "/v1/assets",
    "/v1/index-prices",
    "/v1/index-data",
    "/v1/option-ladder",
];

/// The prefix may be left out.
fn path(call: &RestCall) -> &str {
    call.path.strip_prefix(PREFIX).filter(|rest| rest.starts_with('/')).unwrap_or(&call.path)
}

fn is_public(path: &str) -> bool {
    MARKET_PATHS.iter().chain(&["/v1/time", "/v1/nonce"]).any(|public| path.starts_with(public))
}

pub(super) fn access(call: &RestCall) -> Access {
    let path = path(call).to_ascii_lowercase();
    let has = |names: &[&str]| path.split('/').any(|segment| names.contains(&segment));
    match &*call.method {
        _ if has(&["users"]) => Access::Never,
        "GET" if is_public(&path) || path.starts_with("/v1/accounts/asset") => Access::Public,
        "GET" => Access::Read,
        _ if has(&["command"]) || ["order", "amm", "otc", "trade"].iter().any(|word| path.contains(word)) => {
            Access::Never
        }
        _ => Access::Listed,
    }
}

/// A JWT is tied to its address, and from another one it may get a 403 with no code of Bullish's own.
fn refuses_login(response: &HttpResponse) -> bool {
    let body = Object::parse(&response.body);
    response.status == 401 || (response.status == 403 && body.has("message") && !body.has("errorCode"))
}

pub(super) fn is_web_page(response: &HttpResponse) -> bool {
    response.body.trim_start().starts_with('<')
}

/// JSON without the spaces between its tokens.
fn compact(json: &str) -> String {
    let mut quoted = false;
    let mut escaped = false;
    let keep = |c: &char| {
        quoted ^= *c == '"' && !escaped;
        escaped = *c == '\\' && !escaped;
        quoted || !c.is_whitespace()
    };
    json.chars().filter(keep).collect()
}

impl Bullish {
    /// The last budget is the one that the reply's headers speak of.
    pub(super) fn cost_of(&self, query: &Query) -> Cost {
        match query {
            Query::Task(SESSION) => self.step_cost(),
            Query::Task(NEW_KEY) => self.trial_cost(),
            Query::Rules(_) | Query::RuleList(_) => smallvec![IP, PUBLIC, MARKET_DATA],
            Query::Task(DEAD_MAN) | Query::Sweep(_) => smallvec![IP, ORDERS, OTHER],
            Query::Task(_) | Query::Marks(_) => smallvec![IP, PUBLIC],
            Query::OpenOrders { .. } | Query::Lookup { .. } => smallvec![IP, ORDERS],
            Query::Fills { .. } | Query::Positions { .. } | Query::Balances => smallvec![IP, OTHER],
            Query::Raw(call) => match path(call) {
                path if MARKET_PATHS.iter().any(|market| path.starts_with(market)) => {
                    smallvec![IP, PUBLIC, MARKET_DATA]
                }
                path if is_public(path) => smallvec![IP, PUBLIC],
                path if path.contains("/orders") => smallvec![IP, ORDERS],
                _ => smallvec![IP, OTHER],
            },
        }
    }

    pub(super) fn write_request(&mut self, query: &Query, now: Time) -> HttpRequest {
        let account = self.account().to_owned();
        let get = |path: &str, more: &[(&str, &str)]| {
            self.bearer("GET", self.url(path, [("tradingAccountId", &*account)].iter().chain(more).copied()))
        };
        let list = |path, filter, cursor: &Option<String>| {
            let page = cursor.as_deref().map(|cursor| ("_nextPage", cursor));
            get(
                path,
                &[filter, ("_pageSize", "100"), ("_metaData", "true")].into_iter().chain(page).collect::<Vec<_>>(),
            )
        };
        let mut command = match query {
            Query::Task(SESSION) => return self.step_request(now),
            Query::Task(NEW_KEY) => return self.trial_request(now),
            Query::Rules(market) => {
                return HttpRequest::new(
                    "GET",
                    self.url(&format!("/v1/markets/{}", self.settings.markets[*market]), []),
                );
            }
            Query::RuleList(first) => {
                let kind = market_type(&self.settings.markets[*first]).map(|kind| ("marketType", kind));
                return HttpRequest::new("GET", self.url("/v1/markets", kind));
            }
            Query::Task(DEAD_MAN) => {
                json!({"commandType": "V1DelayedCancelAllOrders", "delayBySeconds": self.dead_man_seconds.unwrap_or(60).to_string()})
            }
            Query::Balances => return get("/v1/accounts/asset", &[]),
            Query::Task(_) | Query::Marks(_) => return HttpRequest::new("GET", self.url("/v1/time", [])),
            Query::Sweep(market) => {
                json!({"commandType": "V1CancelAllOrdersByMarket", "symbol": self.settings.markets[*market]})
            }
            Query::OpenOrders { cursor, .. } => return list("/v2/orders", ("status", "OPEN"), cursor),
            Query::Fills { since, cursor, .. } => {
                // The plain list reaches back a day, and the history a week at a time.
                let from = self.clock.millis(*since);
                let present = self.clock.millis(now);
                let path = if from + DAY_MS - 3_600_000 > present { "/v1/trades" } else { "/v1/history/trades" };
                return list(
                    path,
                    ("createdAtTimestamp[gte]", &from.max(present.saturating_sub(7 * DAY_MS - 3_600_000)).to_string()),
                    cursor,
                );
            }
            Query::Positions { .. } => return get("/v1/derivatives-positions", &[]),
            Query::Lookup { key: OrderRef::Wire(id), .. } => {
                return get(&format!("/v2/orders/client-order-id/{}", self.client_id(*id)), &[]);
            }
            Query::Lookup { key: OrderRef::Venue(id) | OrderRef::Native(id), .. } => {
                return get(&format!("/v2/orders/{}", id.replace(|c: char| !c.is_ascii_alphanumeric(), "_")), &[]);
            }
            Query::Raw(call) if call.method != "GET" => {
                return self.command(
                    &call.method,
                    path(call),
                    compact(call.body.as_deref().unwrap_or("{}")),
                    None,
                    now,
                );
            }
            Query::Raw(call) if is_public(path(call)) => {
                return HttpRequest::new("GET", self.url(path(call), raw_query(call)));
            }
            Query::Raw(call) => {
                return get(
                    path(call),
                    &raw_query(call).filter(|(name, _)| *name != "tradingAccountId").collect::<Vec<_>>(),
                );
            }
        };
        command["tradingAccountId"] = account.into();
        self.command("POST", "/v2/command", command.to_string(), None, now)
    }

    pub(super) fn read_response(
        &mut self,
        query: &Query,
        id: WireId,
        response: &HttpResponse,
        cx: &mut Cx<'_>,
    ) -> Result<Found, String> {
        let budget = match query {
            Query::Task(NEW_KEY) => return self.read_trial(response, cx),
            Query::Task(SESSION) if self.asked == Step::Time => PUBLIC,
            Query::Task(SESSION) => OTHER,
            _ => self.cost_of(query).last().copied().unwrap_or(IP),
        };
        // A strategy's call may be to an endpoint with a limit of its own, which must not become the category's.
        let counted = matches!(query, Query::OpenOrders { .. } | Query::Lookup { .. } | Query::Fills { .. });
        self.read_quota(id, counted.then_some(budget), response, cx);
        // A login or a logout does not bear the JWT in use, and a strategy's call may be to an endpoint that the key
        // lacks. Dropping the JWT for those would hold up everybody's cancels.
        let own_401 = refuses_login(response)
            && (query.is_for_strategies() || matches!(query, Query::Task(SESSION)) && self.asked != Step::Accounts);
        let failure = match response.status {
            200 => None,
            _ if own_401 => Some(refusal_text(response)),
            status => {
                let (code, error) = self.read_failure(response, budget, cx);
                self.nonces.answered(None, code.is_some_and(blames_nonce));
                Some(format!("HTTP {status}, {}", error.message))
            }
        };
        let body = Object::parse(&response.body);
        let absent = response.status == 404 && !is_web_page(response);
        match (query, failure) {
            (Query::Task(SESSION), failure) => self.read_step(response.status, &response.body, failure, cx),
            (Query::Raw(_), _) => Ok(Found::Raw),
            (Query::Rules(market), _) if absent || body.whole("errorCode") == Some(21000) => {
                Ok(Found::Rules(vec![self.read_rules(*market, None)]))
            }
            (Query::Lookup { .. }, _) if absent => Ok(Found::Order(None)),
            (_, Some(failure)) => Err(failure),
            _ => self.read_body(query, &response.body, &body, cx).inspect_err(|why| cx.unread(why)),
        }
    }

    fn read_body(&mut self, query: &Query, text: &str, body: &Object<'_>, cx: &mut Cx<'_>) -> Result<Found, String> {
        let rows = || {
            body.array("data")
                .or_else(|| object::array(text))
                .map(|rows| rows.into_iter().map(Object::parse).collect::<Vec<_>>())
                .ok_or("the reply has no `data`")
        };
        let next = |rows: &[Object<'_>]| {
            let link = body.object("links").text("next");
            let cursor = url::form_urlencoded::parse(link.split_once('?')?.1.as_bytes())
                .find(|(name, _)| name == "_nextPage")?
                .1;
            (!rows.is_empty()).then(|| cursor.into_owned())
        };
        match query {
            Query::Raw(_) | Query::Marks(_) => Ok(Found::Raw),
            Query::Balances => {
                Ok(Found::Balances(rows()?.iter().filter_map(|row| cx.counted("a balance", balance(row))).collect()))
            }
            Query::Rules(market) if body.has("symbol") => {
                Ok(Found::Rules(vec![self.read_rules(*market, Some(Listing::read(body)))]))
            }
            Query::Rules(_) => Err("the reply is not a market".into()),
            // Only a market's own path shows that it is not listed.
            Query::RuleList(_) => {
                let read = |row: Object<'_>| {
                    let market = self.settings.market_id(&row.text("symbol"))?;
                    Some(self.read_rules(market, Some(Listing::read(&row))))
                };
                Ok(Found::Rules(rows()?.into_iter().filter_map(read).collect()))
            }
            Query::Task(DEAD_MAN) => Ok(Found::Task(secs(self.dead_man_seconds.unwrap_or(60)) / 4)),
            Query::Task(_) => {
                self.clock.observe(cx.now, body.whole("timestamp"), true);
                Ok(Found::Task(secs(300)))
            }
            Query::Sweep(_) => Ok(Found::Swept(None)),
            Query::OpenOrders { .. } => {
                let rows = rows()?;
                let old = self.clock.millis(cx.now).saturating_sub(DAY_MS - 3_600_000);
                let beyond_reach = self
                    .open
                    .values()
                    .filter(|(made, _)| *made < old && next(&rows).is_none())
                    .map(|(_, report)| report.clone());
                let reports = rows.iter().filter_map(|row| {
                    let report = self.rest_report(row, cx);
                    cx.counted("an order", report)
                });
                Ok(Found::Orders(reports.chain(beyond_reach).collect(), next(&rows)))
            }
            Query::Fills { .. } => {
                let rows = rows()?;
                let fills = rows.iter().filter_map(|row| cx.counted("a fill", self.execution(row, cx.id_horizon())));
                Ok(Found::Fills(fills.collect(), next(&rows)))
            }
            Query::Positions { .. } => {
                let positions = rows()?.into_iter().filter_map(|row| self.position(&row).transpose());
                Ok(Found::Positions(positions.collect::<Result<_, _>>()?, None))
            }
            Query::Lookup { .. } => {
                Ok(Found::Order(Some(Box::new(self.rest_report(body, cx).ok_or("the reply is not an order")?))))
            }
        }
    }

    /// A REST row bears the time of the reply, and the state that it shows may be older than the socket's.
    fn rest_report(&self, row: &Object<'_>, cx: &Cx<'_>) -> Option<Report> {
        let report = self.report(row, cx.id_horizon())?;
        Some(Report { updated_ms: report.updated_ms.map(|time| time.saturating_sub(REST_LAG_MS)), ..report })
    }

    fn read_rules(&mut self, market: MarketId, listing: Option<Listing>) -> (MarketId, Availability) {
        let availability = match &listing {
            None => Availability::Unlisted,
            Some(listing) if listing.closed => Availability::Closed,
            Some(_) => Availability::Trading,
        };
        self.listings[market] = Some(listing);
        (market, availability)
    }

    /// `category` is the budget that the headers speak of, if that is known.
    pub(super) fn read_quota(
        &mut self,
        id: WireId,
        category: Option<BudgetId>,
        response: &HttpResponse,
        cx: &mut Cx<'_>,
    ) {
        if response.status != 429 {
            self.refusals = Refusals::default();
        }
        let number = |name| response.number(name).and_then(|number| u32::try_from(number).ok());
        if let Some((budget, limit)) = category.zip(named_limit(response)) {
            cx.emit(Signal::Limit { budget, limit });
            cx.signals.extend(number("x-ratelimit-remaining").map(|left| Signal::Usage {
                id,
                budget,
                class: None,
                used: limit.saturating_sub(left),
            }));
        }
        match response.header("x-ratelimit-global-breach") {
            Some("true") if response.status != 429 => self.slow_down(cx),
            Some("false") => self.breaches = self.breaches.saturating_sub(1),
            _ => {}
        }
    }

    /// Pauses new orders, longer while the trouble lasts. The jitter keeps many gateways from returning as one.
    pub(super) fn slow_down(&mut self, cx: &mut Cx<'_>) {
        self.breaches = (self.breaches + 1).min(6);
        let step = 50 << self.breaches;
        let wait = ms(fastrand::Rng::with_seed(*cx.last_id ^ u64::from(self.settings.tag)).u64(step / 2..=step));
        cx.emit(Signal::Hold { budget: NEW_ORDERS, wait, kind: HoldKind::Throttle });
    }

    /// Acts on an HTTP failure of a request in the category `budget`. Returns its `errorCode` too.
    pub(super) fn read_failure(
        &mut self,
        response: &HttpResponse,
        budget: BudgetId,
        cx: &mut Cx<'_>,
    ) -> (Option<u64>, Error) {
        let body = Object::parse(&response.body);
        let code = body.whole::<u64>("errorCode");
        let text = if body.is_empty() {
            response.body.clone()
        } else {
            format!("{} {}", body.text("errorCodeName"), body.text("message"))
        };
        let mut error = reason(code.unwrap_or(response.status.into()), false, &text);
        error.code = match (response.status, code) {
            (429, _) => self.read_429(response, code, budget, cx),
            // It comes from the CDN, for one request or for the host's location. Waiting does not lift it.
            (403, _) if is_web_page(response) => {
                cx.emit(Signal::Denied("Bullish's CDN refuses the call; it may block this host's country".into()));
                error.code
            }
            _ if refuses_login(response) => {
                self.session.refused(cx.now);
                cx.emit(Signal::Task(SESSION));
                error.code
            }
            (_, code) => {
                self.obey(code.unwrap_or(0), cx);
                error.code
            }
        };
        (code, error)
    }

    fn read_429(&mut self, response: &HttpResponse, code: Option<u64>, budget: BudgetId, cx: &mut Cx<'_>) -> ErrorCode {
        if code == Some(GLOBAL_BREACH) {
            self.slow_down(cx);
            return ErrorCode::RateLimited;
        }
        let verdict = self.refusals.add(cx.now, matches!(budget, PUBLIC | MARKET_DATA));
        let block = self.ban.max(secs(response.number("retry-after").unwrap_or(0)));
        // Market data has limits of its own, so its refusal says nothing of order entry.
        if verdict == Verdict::Blocked || (code != Some(CATEGORY_SPENT) && budget != MARKET_DATA) {
            cx.emit(Signal::Hold { budget: IP, wait: block, kind: HoldKind::Ban });
            return ErrorCode::Banned;
        }
        if verdict == Verdict::Suspect {
            // Asking for the time is the public call that settles it.
            cx.emit(Signal::Task(TIME));
        }
        let reset = response.number("x-ratelimit-reset").map(|at| ms(at.saturating_sub(self.clock.millis(cx.now))));
        let to_reset = reset.filter(|wait| !wait.is_zero()).unwrap_or(secs(1)).min(secs(60));
        let wait = if code == Some(CATEGORY_SPENT) { to_reset } else { block };
        cx.emit(Signal::Hold { budget, wait, kind: HoldKind::Throttle });
        ErrorCode::RateLimited
    }
}

pub(super) fn named_limit(response: &HttpResponse) -> Option<u32> {
    u32::try_from(response.number("x-ratelimit-limit")?).ok().filter(|limit| *limit > 0)
}
