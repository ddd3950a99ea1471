//! REST: signatures, queries, cancel-all and rate limits.

use ordergate_sim::exchange::{Request, Response, text};
use ordergate_sim::floor::Order;
use ordergate_sim::verify::is_signed;
use serde_json::{Value, json};

use super::market::{CATEGORIES, product, unlisted};
use super::orders::{Ack, order_id};
use super::paging::{WEEK, page, period};
use super::rows::{Via, order_status};
use super::stops::{ended_filter, order_filter, waits_as};
use super::{BAD_KEY, BAD_PARAMS, BIZ_TYPES, Bybit, FIRST_UID, Refusal, TOO_MANY, is_timely};

/// The ended orders of a category that `order/realtime` lists.
const RECENT: usize = 500;

impl Bybit {
    pub(super) fn rest(&mut self, now: u64, request: &Request) -> Response {
        if request.method == "GET" && !request.body.is_empty() {
            return Response::new(403, "");
        }
        let path = request.path.strip_prefix("/v5/").unwrap_or_default();
        let plain = |outcome| Ack { outcome, extra: json!({}), headers: Vec::new() };
        let ack = match path.strip_prefix("market/") {
            Some(name) => plain(self.market_call(now, name, request)),
            None => self
                .signer(now, request)
                .map_or_else(|refusal| plain(Err(refusal)), |owner| self.account_call(now, owner, path, request)),
        };
        let ((code, why), result) =
            (ack.outcome.as_ref().err().copied().unwrap_or((0, "OK")), ack.outcome.unwrap_or(json!({})));
        let body = json!({"retCode": code, "retMsg": why, "result": result, "retExtInfo": ack.extra, "time": now});
        Response { headers: ack.headers, ..Response::new(200, body) }
    }

    fn signer(&mut self, now: u64, request: &Request) -> Result<usize, Refusal> {
        let [key, stamp, window] =
            ["x-bapi-api-key", "x-bapi-timestamp", "x-bapi-recv-window"].map(|name| request.header(name));
        let (owner, key_id) = self.account(key).ok_or(BAD_KEY)?;
        let payload = if request.method == "GET" { &request.raw_query } else { &request.body };
        let secret = &self.backend.keys.get(key_id).secret;
        if !is_signed(secret, &format!("{stamp}{key}{window}{payload}"), request.header("x-bapi-sign")) {
            self.backend.violation(now, "bad_signatures");
            return Err((10004, "error sign!"));
        }
        if !is_timely(now, stamp, window) {
            self.backend.count(now, "stale_stamps");
            return Err((10002, "The request time exceeds the time window range."));
        }
        if !self.backend.keys.is_valid(key_id) {
            let category = request.query("category").unwrap_or_else(|| text(&request.json()["category"]));
            self.check_key(now, key_id, &category)?;
        }
        Ok(owner)
    }

    /// The markets that the parameters name, by the narrowest of them. Only futures refuse a symbol that is not listed.
    pub(super) fn markets(
        &self,
        param: impl Fn(&str) -> Option<String>,
        needs_filter: bool,
    ) -> Result<Vec<usize>, Refusal> {
        let category =
            CATEGORIES.into_iter().find(|name| param("category").as_deref() == Some(name)).ok_or(BAD_PARAMS)?;
        let all = (0..self.backend.floor.markets.len()).filter(|market| self.category(*market) == category);
        match (param("symbol"), param("baseCoin"), param("settleCoin")) {
            (Some(symbol), ..) if product(category) == 0 => {
                Ok(vec![self.find(category, &symbol).ok_or(unlisted(category))?])
            }
            (Some(symbol), ..) => Ok(all.filter(|market| self.symbol(*market) == symbol).collect()),
            (_, Some(coin), _) => Ok(all.filter(|market| self.coin(*market) == coin).collect()),
            (.., Some(coin)) => Ok(all.filter(|market| self.settle_coin(*market) == coin).collect()),
            _ if needs_filter && category == "linear" => Err(BAD_PARAMS),
            _ => Ok(all.collect()),
        }
    }

    fn account_call(&mut self, now: u64, owner: usize, path: &str, request: &Request) -> Ack {
        let body = request.json();
        let post = request.method == "POST";
        if let Some(name) = path
            .strip_prefix("order/")
            .filter(|name| post && ["create", "amend", "cancel"].contains(&name.trim_end_matches("-batch")))
        {
            self.backend.count(now, "rest_orders");
            return self.order_request(now, owner, name, &body);
        }
        if matches!(path, "order/realtime" | "order/history" | "execution/list" | "position/list")
            && self.backend.refuses_read(now)
        {
            let headers = [
                ("X-Bapi-Limit", self.limit(owner, path, 0).0),
                ("X-Bapi-Limit-Status", 0),
                ("X-Bapi-Limit-Reset-Timestamp", self.backend.reads_refused_until),
            ];
            let headers = headers.map(|(name, value)| (name, value.to_string())).into();
            return Ack { outcome: Err(TOO_MANY), extra: json!({}), headers };
        }
        // Made-up paths share one count, so that they cannot fill the memory.
        let counted = if self.meters.len() < 10_000 { path } else { "" };
        let (fit, headers) = self.spend(now, owner, counted, product(&text(&body["category"])), 1);
        let outcome = match post {
            _ if fit == 0 => Err(TOO_MANY),
            _ if self.backend.quirk(2) == Some(0) => Err((10016, "Server error.")),
            true => self.write(now, owner, path, &body),
            false => self.read(now, owner, path, request),
        };
        Ack { outcome, extra: json!({}), headers: headers.into() }
    }

    pub(super) fn read(&mut self, now: u64, owner: usize, path: &str, request: &Request) -> Result<Value, Refusal> {
        let [id, link_id] = ["orderId", "orderLinkId"].map(|name| request.query(name).unwrap_or_default());
        let by_id = !(id.is_empty() && link_id.is_empty());
        // Closed orders can be lost from the recent ones, and the history can lag.
        let patchy = self.backend.quirk(1).is_some();
        let floor = &self.backend.floor;
        let markets = || self.markets(|name| request.query(name), !by_id && path != "order/history");
        let orders = |orders: &mut dyn Iterator<Item = &Order>| {
            let markets = markets()?;
            let own = orders.filter(|order| order.owner == owner && markets.contains(&order.market));
            page(request, (20, 50), own.map(|order| (order.id, order)), |order| self.order_row(order, Via::Rest))
        };
        let filter = request.query("orderFilter");
        let status = request.query("orderStatus");
        let ended = || floor.orders.values().rev().filter(|order| order.owner == owner && !order.is_open());
        let was_placed_so = |order: &&Order| filter.as_ref().is_none_or(|filter| filter == ended_filter(order));
        let rates = |owner: usize| (0..3).map(move |product| (owner, product));
        let rate_row = |(owner, product): (usize, usize)| json!({"uids": (FIRST_UID + owner).to_string(), "bizType": BIZ_TYPES[product], "rate": self.rate(owner, product)});
        match path {
            "order/realtime" if by_id => {
                orders(&mut self.named(owner, &id, &link_id).filter(|order| order.is_open() || !patchy).into_iter())
            }
            "order/history" if by_id => orders(
                &mut self.named(owner, &id, &link_id).filter(|order| !patchy || now > order.updated + 5000).into_iter(),
            ),
            "order/realtime" if request.query("openOnly").as_deref() == Some("1") => {
                let category = request.query("category").unwrap_or_default();
                let recent = ended().filter(|order| self.category(order.market) == category).take(RECENT);
                orders(&mut recent.filter(was_placed_so))
            }
            "order/realtime" => {
                let wanted = |order: &&Order| filter.as_ref().is_none_or(|filter| filter == order_filter(order));
                orders(&mut floor.open().rev().filter(wanted))
            }
            "order/history" => {
                let shown = |order: &Order| order_status(order, self.category(order.market) == "spot");
                let wanted = |order: &&Order| status.as_ref().is_none_or(|status| status == shown(order));
                let period = period(now, request, WEEK)?;
                orders(
                    &mut ended().filter(was_placed_so).filter(wanted).filter(|order| period.contains(&order.created)),
                )
            }
            "execution/list" => self.executions(now, owner, request),
            "position/closed-pnl" => self.closed_pnl(now, owner, request),
            "account/transaction-log" => self.transaction_log(now, owner, request),
            "account/fee-rate" => self.fee_rates(request),
            "position/list" => self.positions(owner, request),
            "account/wallet-balance" => Ok(self.wallet_balance(owner, request)),
            "account/info" => Ok(self.account_info(owner)),
            "account/user-setting-config" => {
                let (moves_spot, refuses_futures) = self.price_actions.get(&owner).copied().unwrap_or_default();
                Ok(json!({"lpaSpot": moves_spot, "lpaPerp": refuses_futures}))
            }
            "user/query-api" => Ok(self.key_info(now, owner, request.header("x-bapi-api-key"))),
            "asset/coin/query-info" => Ok(self.coin_info(request)),
            "account/query-dcp-info" => {
                let armed = self.dcp.iter().filter(|((of, _), _)| *of == owner);
                Ok(
                    json!({"dcpInfos": armed.map(|((_, product), (window, _))| json!({"product": BIZ_TYPES[*product], "dcpStatus": "ON", "timeWindow": window.to_string()})).collect::<Vec<_>>()}),
                )
            }
            "apilimit/query" => Ok(
                json!({"list": self.uids(owner, &request.query("uids").unwrap_or_default())?.into_iter().flat_map(rates).map(rate_row).collect::<Vec<_>>()}),
            ),
            "apilimit/query-all" => Ok(
                json!({"list": self.set_rates.keys().copied().map(rate_row).collect::<Vec<_>>(), "nextPageCursor": ""}),
            ),
            "apilimit/query-cap" => {
                let row = |product: usize| json!({"bizType": BIZ_TYPES[product], "totalRate": self.total_rate(product).to_string(), "insCap": (self.pro_level * 10_000).to_string(), "uidCap": (self.pro_level * 200).to_string()});
                Ok(json!({"list": [row(0), row(1), row(2)]}))
            }
            _ => Ok(json!({"list": []})),
        }
    }

    fn total_rate(&self, product: usize) -> u64 {
        self.set_rates.iter().filter(|((_, of), _)| *of == product).map(|(_, rate)| rate).sum()
    }

    /// Account 0 is the master, and may name any; a sub-account may name only itself.
    fn uids(&self, owner: usize, list: &str) -> Result<Vec<usize>, Refusal> {
        let account = |uid: &str| {
            uid.parse::<usize>()
                .ok()
                .and_then(|uid| uid.checked_sub(FIRST_UID))
                .filter(|account| *account < 1000)
                .ok_or(BAD_PARAMS)
        };
        list.split(',')
            .map(|uid| {
                Some(account(uid)?)
                    .filter(|account| owner == 0 || *account == owner)
                    .ok_or((3500153, "No permission to operate these UIDs"))
            })
            .collect()
    }

    pub(super) fn write(&mut self, now: u64, owner: usize, path: &str, body: &Value) -> Result<Value, Refusal> {
        match path {
            "order/cancel-all" => {
                let markets = self.markets(|name| body[name].as_str().map(str::to_owned), true)?;
                let spot = body["category"] == "spot";
                // Without a filter, spot cancels only plain orders and the others cancel every kind.
                let filter = body["orderFilter"].as_str().or(spot.then_some("Order"));
                let filter = filter.map(|filter| if filter == "OpenOrder" { "Order" } else { filter });
                let spares_tpsl = filter == Some("StopOrder") && body["stopOrderType"] == "Stop";
                let kind = |order: &Order| {
                    filter.is_none_or(|filter| filter == order_filter(order))
                        && (!spares_tpsl || waits_as(order) == "Stop")
                };
                let doomed = self
                    .backend
                    .floor
                    .open()
                    .filter(|order| order.owner == owner && markets.contains(&order.market) && kind(order));
                let mut doomed: Vec<_> = doomed.map(|order| (order.id, order.client_id.clone())).collect();
                self.backend.random.shuffle(&mut doomed);
                doomed.truncate(if product(&text(&body["category"])) == 0 { 500 } else { usize::MAX });
                self.backend.count(now, "rest_cancels");
                doomed.iter().for_each(|(id, _)| self.end(now, *id, "CancelByUser", "EC_NoError"));
                Ok(
                    json!({"list": doomed.iter().map(|(id, link_id)| json!({"orderId": order_id(*id), "orderLinkId": link_id})).collect::<Vec<_>>(), "success": "1"}),
                )
            }
            "order/disconnected-cancel-all" => {
                let product = BIZ_TYPES.iter().position(|name| *name == body["product"].as_str().unwrap_or("OPTIONS"));
                let (product, window) = product
                    .zip(body["timeWindow"].as_u64().filter(|window| (3..=300).contains(window)))
                    .ok_or(BAD_PARAMS)?;
                self.dcp.entry((owner, product)).or_default().0 = window;
                Ok(json!({}))
            }
            "account/set-limit-px-action" => {
                let actions = self.price_actions.entry(owner).or_default();
                let moves = body["modifyEnable"] == true;
                if body["category"] == "spot" {
                    actions.0 = moves
                } else {
                    actions.1 = !moves
                }
                Ok(json!({}))
            }
            "position/trading-stop" => self.trading_stop(now, owner, body),
            "position/set-leverage" => self.set_leverage(now, owner, body),
            "position/switch-mode" => self.switch_mode(owner, body),
            "account/set-margin-mode" => self.set_margin_mode(owner, body),
            "apilimit/set" if self.pro_level == 0 => Err((3500002, "Current user is not an institutional user")),
            "apilimit/set" => {
                let mut rows = body["list"]
                    .as_array()
                    .cloned()
                    .filter(|rows| rows.iter().all(Value::is_object))
                    .ok_or(BAD_PARAMS)?;
                for row in &mut rows {
                    let (product, rate) = BIZ_TYPES
                        .iter()
                        .position(|name| row["bizType"] == *name)
                        .zip(row["rate"].as_u64().filter(|rate| *rate > 0))
                        .ok_or(BAD_PARAMS)?;
                    let accounts = self.uids(owner, &text(&row["uids"]))?;
                    let freed: u64 =
                        accounts.iter().filter_map(|account| self.set_rates.get(&(*account, product))).sum();
                    let fits = rate <= self.pro_level * 200
                        && self.total_rate(product).saturating_sub(freed) + rate * accounts.len() as u64
                            <= self.pro_level * 10_000;
                    self.set_rates
                        .extend(accounts.into_iter().filter(|_| fits).map(|account| ((account, product), rate)));
                    (row["success"], row["msg"]) = (
                        fits.into(),
                        if fits { "API limit updated successfully" } else { "Requested limit exceeds the cap" }.into(),
                    );
                }
                Ok(json!({"result": rows}))
            }
            _ => Err((10404, "Not found.")),
        }
    }
}
