//! The REST queries.

use ordergate_sim::exchange::{Request, Response};
use ordergate_sim::floor::{Market, Order};
use ordergate_sim::row::Row;
use serde_json::{Value, json};

use super::rows::{Via, account_row, asset_rows, datetime};
use super::{ACCOUNT, Bullish, DAY, error};

const FIRST_ORDER: u64 = 950_000_000_000_000_000;

pub(super) fn order_id(id: u64) -> String {
    (FIRST_ORDER + id).to_string()
}

pub(super) fn parse_order_id(text: &str) -> Option<u64> {
    text.parse::<u64>().ok()?.checked_sub(FIRST_ORDER)
}

pub(super) fn is_perpetual(market: &Market) -> bool {
    market.name.ends_with("PERP")
}

/// Newest first.
fn page<T>(
    path: &str,
    request: &Request,
    items: impl Iterator<Item = (u64, T)>,
    row: impl Fn(T) -> Row,
) -> Result<Value, Response> {
    let bad = || error(400, 6000, "INVALID_PAGE");
    let size = request
        .query("_pageSize")
        .map_or(Some(25), |size| size.parse().ok())
        .filter(|size| [5, 25, 50, 100].contains(size))
        .ok_or_else(bad)?;
    let before = request
        .query("_nextPage")
        .map(|cursor| cursor.strip_suffix("+=").and_then(|id| id.parse().ok()).ok_or_else(bad))
        .transpose()?;
    let wanted = items.filter(|(id, _)| before.is_none_or(|before| *id < before)).take(size);
    let (ids, rows): (Vec<u64>, Vec<Value>) = wanted.map(|(id, item)| (id, row(item).value())).unzip();
    let last_of_full_page = if ids.len() == size { ids.last() } else { None };
    let next = last_of_full_page.map(|id| format!("/trading-api{path}?_pageSize={size}&_nextPage={id}%2B%3D"));
    Ok(if request.query("_metaData").as_deref() == Some("true") {
        json!({"data": rows, "links": {"next": next, "previous": null}})
    } else {
        rows.into()
    })
}

impl Bullish {
    pub(super) fn public_query(&self, now: u64, path: &str, request: &Request) -> Result<Response, Response> {
        let floor = &self.backend.floor;
        let body = match path {
            "/v1/time" => json!({"datetime": datetime(now), "timestamp": now}),
            "/v1/nonce" => {
                json!({"lowerBound": now / DAY * DAY * 1000, "upperBound": now / DAY * DAY * 1000 + 86_399_999_000})
            }
            "/v1/assets" => asset_rows(),
            "/v1/markets" => {
                let listed = (0..floor.markets.len()).filter(|market| floor.markets[*market].listed);
                let kind = request.query("marketType");
                let is_wanted = |row: &Value| kind.as_ref().is_none_or(|kind| row["marketType"] == **kind);
                listed.map(|market| self.market_row(market)).filter(is_wanted).collect()
            }
            _ => {
                // The specification has a 404 here, but this is what Bullish has been seen to send.
                let market = path.strip_prefix("/v1/markets/").and_then(|symbol| floor.listed(symbol));
                self.market_row(market.ok_or(error(400, 21000, "INVALID_MARKET_SYMBOL"))?)
            }
        };
        Ok(Response::new(200, body))
    }

    pub(super) fn private_query(&mut self, now: u64, path: &str, request: &Request) -> Result<Response, Response> {
        if path == "/v1/accounts/trading-accounts" {
            return Ok(Response::new(200, json!([account_row()])));
        }
        if request.query("tradingAccountId").as_deref() != Some(ACCOUNT) {
            return Err(error(403, 403, "FORBIDDEN"));
        }
        let lagging = self.backend.quirk(1).is_some();
        let floor = &self.backend.floor;
        let reach = now.saturating_sub(if path.contains("/history/") { 7 * DAY } else { DAY });
        let from = request.query("createdAtTimestamp[gte]").and_then(|from| from.parse().ok()).unwrap_or(0).max(reach);
        let symbol = request.query("symbol");
        let wanted = |market: usize, at: u64| {
            at >= from && symbol.as_ref().is_none_or(|symbol| symbol == floor.markets[market].name)
        };
        let orders = |orders: &mut dyn Iterator<Item = &Order>| {
            let orders = orders.filter(|order| wanted(order.market, order.created));
            page(path, request, orders.map(|order| (order.id, order)), |order| self.order_row(now, order, Via::Rest))
        };
        let body = match path {
            "/v2/orders" if request.query("status").as_deref() == Some("OPEN") => orders(&mut floor.open().rev())?,
            "/v2/orders" | "/v2/history/orders" => orders(&mut floor.orders.values().rev())?,
            "/v1/trades" | "/v1/history/trades" => {
                let fills = floor.fills.iter().rev().filter(|fill| wanted(fill.market, fill.at));
                page(path, request, fills.map(|fill| (fill.id, fill)), |fill| self.fill_row(now, fill, Via::Rest))?
            }
            "/v1/derivatives-positions" => self.position_rows(),
            "/v1/accounts/asset" => self.balance_rows(now).into(),
            _ => {
                let order = match path
                    .strip_prefix("/v2/orders/")
                    .map(|rest| rest.strip_prefix("client-order-id/").ok_or(rest))
                {
                    Some(Ok(client_id)) => floor.by_client_id(0, client_id),
                    Some(Err(id)) => parse_order_id(id).and_then(|id| floor.orders.get(&id)),
                    None => None,
                };
                let order = order.filter(|order| !lagging || now > order.created + 5000);
                self.order_row(now, order.ok_or(error(404, 3002, "NOT_FOUND"))?, Via::Rest).value()
            }
        };
        Ok(Response::new(200, body))
    }
}
