//! The public REST calls, under `/v5/market/`.

use ordergate_sim::exchange::Request;
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::instruments::{FUNDING_EVERY, FUNDING_RATE, LAUNCHED};
use super::market::{CATEGORIES, product, unlisted};
use super::paging::{limit, number};
use super::rows::MAINTENANCE_RATE;
use super::settings::MAX_LEVERAGE;
use super::{BAD_PARAMS, Bybit, Refusal};

const NO_SUCH_SYMBOL: Refusal = (10001, "Not supported symbols");

fn futures_category(request: &Request) -> Result<String, Refusal> {
    request.query("category").filter(|category| product(category) == 0).ok_or(BAD_PARAMS)
}

impl Bybit {
    pub(super) fn market_call(&mut self, now: u64, name: &str, request: &Request) -> Result<Value, Refusal> {
        self.backend.count(now, "market_reads");
        match name {
            "time" => Ok(json!({"timeSecond": (now / 1000).to_string(), "timeNano": format!("{now}000000")})),
            "instruments-info" => {
                let status = request.query("status").unwrap_or("Trading".into());
                let shown = self.listed(request)?.into_iter().filter(|market| self.market_status(*market) == status);
                let rows: Vec<_> = shown.map(|market| self.instrument(market)).collect();
                Ok(json!({"category": request.query("category"), "list": rows, "nextPageCursor": ""}))
            }
            "tickers" => self.tickers(now, request),
            "price-limit" => {
                let market = *self.listed(request)?.first().ok_or(BAD_PARAMS)?;
                let (highest, lowest) = self.band(now, market);
                Ok(json!({"symbol": self.symbol(market), "buyLmt": highest, "sellLmt": lowest, "ts": now.to_string()}))
            }
            "orderbook" => self.orderbook(now, request),
            "kline" => self.klines(now, request, false),
            "mark-price-kline" => self.klines(now, request, true),
            "funding/history" => self.funding_history(now, request),
            "risk-limit" => self.risk_limits(request),
            _ => Err((10404, "Not found.")),
        }
    }

    /// The listed markets that a request names. A spot pair that is not listed is simply absent.
    fn listed(&self, request: &Request) -> Result<Vec<usize>, Refusal> {
        let mut markets = self.markets(|name| request.query(name), false)?;
        markets.retain(|market| self.backend.floor.markets[*market].listed);
        if markets.is_empty() && request.query("symbol").is_some() && request.query("category") == Some("option".into())
        {
            return Err(unlisted("option"));
        }
        Ok(markets)
    }

    /// The market of a call that needs a `symbol`.
    pub(super) fn requested(&self, category: &str, request: &Request) -> Result<usize, Refusal> {
        if !CATEGORIES.contains(&category) {
            return Err(BAD_PARAMS);
        }
        let symbol = request.query("symbol").ok_or(BAD_PARAMS)?;
        self.find(category, &symbol).ok_or(if category == "spot" { NO_SUCH_SYMBOL } else { unlisted(category) })
    }

    fn tickers(&mut self, now: u64, request: &Request) -> Result<Value, Refusal> {
        let markets = self.listed(request)?;
        let category = request.query("category");
        let symbol = request.query("symbol");
        if markets.is_empty() && symbol.is_some() {
            return Err(NO_SUCH_SYMBOL);
        }
        if category.as_deref() == Some("option") && symbol.is_none() && request.query("baseCoin").is_none() {
            return Err(BAD_PARAMS);
        }
        markets.iter().for_each(|market| self.publish_book(now, *market));
        let rows: Vec<_> = markets.into_iter().map(|market| self.ticker(now, market)).collect();
        Ok(json!({"category": category, "list": rows}))
    }

    /// Newest first. The rate never changes.
    fn funding_history(&self, now: u64, request: &Request) -> Result<Value, Refusal> {
        let category = futures_category(request)?;
        let symbol = self.symbol(self.requested(&category, request)?);
        let start = number(request, "startTime")?;
        let end = number(request, "endTime")?;
        if start.is_some() && end.is_none() {
            return Err(BAD_PARAMS);
        }
        let start = start.unwrap_or(0).max(LAUNCHED);
        let end = end.unwrap_or(now).min(now);
        let times = (start.div_ceil(FUNDING_EVERY)..=end / FUNDING_EVERY).rev().map(|count| count * FUNDING_EVERY);
        let row =
            |at: u64| json!({"symbol": symbol, "fundingRate": FUNDING_RATE, "fundingRateTimestamp": at.to_string()});
        let rows: Vec<_> = times.take(limit(request, 200, 200)?).map(row).collect();
        Ok(json!({"category": category, "list": rows}))
    }

    /// The position limit of a market's only tier, in its settle coin.
    pub(super) fn risk_limit(&self, market: usize) -> u64 {
        if self.category(market) == "inverse" { 150 } else { 2_000_000 }
    }

    fn risk_limits(&self, request: &Request) -> Result<Value, Refusal> {
        let category = futures_category(request)?;
        let row = |market: usize| {
            json!({
                "id": 1, "symbol": self.symbol(market), "riskLimitValue": self.risk_limit(market).to_string(),
                "maintenanceMargin": MAINTENANCE_RATE, "initialMargin": Decimal::ONE / Decimal::from(MAX_LEVERAGE),
                "isLowestRisk": 1, "maxLeverage": format!("{MAX_LEVERAGE}.00"), "mmDeduction": "",
            })
        };
        let rows: Vec<_> = self.listed(request)?.into_iter().map(row).collect();
        Ok(json!({"category": category, "list": rows, "nextPageCursor": ""}))
    }
}
