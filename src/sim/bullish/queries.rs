//! Queries, and the shapes of markets, orders and trades.

use std::time::{Duration, UNIX_EPOCH};

use serde_json::{Value, json};

use super::{ACCOUNT, Bullish, DAY, RATE_TOKEN, error};
use crate::sim::exchange::{Request, Response};
use crate::sim::floor::{Market, Order, State, Trade};

const FIRST_ORDER: u64 = 950_000_000_000_000_000;

pub(super) fn order_id(id: u64) -> String {
    (FIRST_ORDER + id).to_string()
}

pub(super) fn parse_order_id(text: &str) -> Option<u64> {
    text.parse::<u64>().ok()?.checked_sub(FIRST_ORDER)
}

pub(super) fn datetime(ms: u64) -> String {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(ms)).to_string()
}

pub(super) fn side(buy: bool) -> &'static str {
    if buy { "BUY" } else { "SELL" }
}

pub(super) fn is_perpetual(market: &Market) -> bool {
    market.name.ends_with("PERP")
}

fn market_row(market: &Market) -> Value {
    let mut row = json!({
        "marketId": "10001", "symbol": market.name, "marketType": "SPOT", "baseSymbol": &market.name[..3], "quoteSymbol": "USDC",
        "basePrecision": "8", "quotePrecision": "4", "pricePrecision": "4", "quantityPrecision": "8", "costPrecision": "4",
        "tickSize": format!("{:.4}", market.tick), "minQuantityLimit": "0.00010000", "maxQuantityLimit": "5000.00000000", "minCostLimit": null,
        "priceBuffer": "0.1", "orderTypes": ["LMT", "MKT", "STOP_LIMIT", "POST_ONLY"], "marketEnabled": !market.closed, "spotTradingEnabled": true,
        "createOrderEnabled": !market.closed, "amendOrderEnabled": !market.closed, "cancelOrderEnabled": true,
    });
    if is_perpetual(market) {
        (row["marketType"], row["settlementAssetSymbol"], row["contractMultiplier"]) =
            ("PERPETUAL".into(), "USDC".into(), "1".into());
    }
    row
}

/// Newest first.
fn page(path: &str, request: &Request, rows: impl Iterator<Item = (u64, Value)>) -> Result<Value, Response> {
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
    let (ids, rows): (Vec<u64>, Vec<Value>) =
        rows.filter(|(id, _)| before.is_none_or(|before| *id < before)).take(size).unzip();
    let next = ids
        .last()
        .filter(|_| ids.len() == size)
        .map(|id| format!("/trading-api{path}?_pageSize={size}&_nextPage={id}%2B%3D"));
    Ok(if request.query("_metaData").as_deref() == Some("true") {
        json!({"data": rows, "links": {"next": next, "previous": null}})
    } else {
        rows.into()
    })
}

impl Bullish {
    pub(super) fn order_row(&self, order: &Order) -> Value {
        let code = if order.state == State::Filled { 6002 } else { order.extra["code"].as_u64().unwrap_or(6014) };
        let reason = [(6014, "Order accepted"), (6002, "Executed"), (6005, "User cancelled"), (6004, "Expired")]
            .into_iter()
            .find(|(known, _)| *known == code);
        let kind = match order.extra["type"].as_str().unwrap_or("LIMIT") {
            "LIMIT" => "LMT",
            "MARKET" => "MKT",
            other => other,
        };
        json!({
            "orderId": order_id(order.id), "clientOrderId": Some(&order.client_id).filter(|id| !id.is_empty()), "symbol": self.backend.floor.markets[order.market].name,
            "side": side(order.buy), "type": kind, "timeInForce": order.extra["timeInForce"], "price": format!("{:.4}", order.price), "stopPrice": order.extra["stopPrice"],
            "quantity": format!("{:.8}", order.size), "quantityFilled": format!("{:.8}", order.filled), "averageFillPrice": order.forced.map(|_| format!("{:.4}", order.price)),
            "isLiquidation": order.forced.is_some(), "baseFee": "0.000000", "quoteFee": "0.000000",
            "status": if order.is_open() { "OPEN" } else if order.state == State::Rejected { "REJECTED" } else { "CLOSED" },
            "statusReason": reason.map_or("Order rejected", |(_, text)| text), "statusReasonCode": code.to_string(),
            "createdAtDatetime": datetime(order.created), "createdAtTimestamp": order.created.to_string(),
        })
    }

    pub(super) fn trade_row(&self, trade: &Trade) -> Value {
        let order = trade.order.as_ref();
        json!({
            "tradeId": (100_000_000_000_000_000 + trade.id).to_string(), "orderId": order.map(|order| order_id(order.id)), "handle": order.map(|order| &order.client_id),
            "symbol": self.backend.floor.markets[trade.market].name, "side": side(order.map_or(trade.taker_buys, |order| order.buy)),
            "price": format!("{:.4}", trade.price), "quantity": format!("{:.8}", trade.qty), "baseFee": "0.00000000", "quoteFee": trade.fee(),
            "isTaker": !trade.is_maker(), "createdAtDatetime": datetime(trade.at), "createdAtTimestamp": trade.at.to_string(),
        })
    }

    fn position_rows(&self) -> Value {
        let floor = &self.backend.floor;
        let mut rows = Vec::new();
        for (index, market) in floor.markets.iter().enumerate().filter(|(_, market)| is_perpetual(market)) {
            let position = floor.position(0, index);
            if !position.is_zero() {
                rows.push(json!({
                    "tradingAccountId": ACCOUNT, "symbol": market.name, "side": side(position.is_sign_positive()),
                    "quantity": format!("{:.8}", position.abs()),
                }));
            }
        }
        rows.into()
    }

    pub(super) fn public_query(&self, now: u64, path: &str) -> Result<Response, Response> {
        let markets = &self.backend.floor.markets;
        let body = match path {
            "/v1/time" => json!({"datetime": datetime(now), "timestamp": now}),
            "/v1/nonce" => {
                json!({"lowerBound": now / DAY * DAY * 1000, "upperBound": now / DAY * DAY * 1000 + 86_399_999_000})
            }
            "/v1/assets" => ["BTC", "ETH", "SOL", "USDC"]
                .iter()
                .map(|symbol| json!({"assetId": "1", "symbol": symbol, "precision": "8"}))
                .collect(),
            "/v1/markets" => markets.iter().map(market_row).collect(),
            _ => markets
                .iter()
                .find(|market| path.strip_prefix("/v1/markets/") == Some(market.name))
                .map(market_row)
                .ok_or(error(404, 2009, "MARKET_NOT_FOUND"))?,
        };
        Ok(Response::new(200, body))
    }

    pub(super) fn private_query(&mut self, now: u64, path: &str, request: &Request) -> Result<Response, Response> {
        if path == "/v1/accounts/trading-accounts" {
            let account = json!({"tradingAccountId": ACCOUNT, "tradingAccountName": "Primary Account", "isPrimaryAccount": "true", "rateLimitToken": RATE_TOKEN});
            return Ok(Response::new(200, json!([account])));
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
            page(
                path,
                request,
                orders
                    .filter(|order| wanted(order.market, order.created))
                    .map(|order| (order.id, self.order_row(order))),
            )
        };
        let body = match path {
            "/v2/orders" if request.query("status").as_deref() == Some("OPEN") => orders(&mut floor.open().rev())?,
            "/v2/orders" | "/v2/history/orders" => orders(&mut floor.orders.values().rev())?,
            "/v1/trades" | "/v1/history/trades" => page(
                path,
                request,
                floor
                    .fills
                    .iter()
                    .rev()
                    .filter(|fill| wanted(fill.market, fill.at))
                    .map(|fill| (fill.id, self.trade_row(fill))),
            )?,
            "/v1/derivatives-positions" => self.position_rows(),
            "/v1/accounts/asset" => {
                json!([{"tradingAccountId": ACCOUNT, "assetSymbol": "USDC", "availableQuantity": "1000000.0000"}])
            }
            _ => {
                let order = match path
                    .strip_prefix("/v2/orders/")
                    .map(|rest| rest.strip_prefix("client-order-id/").ok_or(rest))
                {
                    Some(Ok(client_id)) => floor.by_client_id(0, client_id),
                    Some(Err(id)) => parse_order_id(id).and_then(|id| floor.orders.get(&id)),
                    None => None,
                };
                self.order_row(order.filter(|order| !lagging || now > order.created + 5000).ok_or(error(
                    404,
                    3002,
                    "NOT_FOUND",
                ))?)
            }
        };
        Ok(Response::new(200, body))
    }
}
