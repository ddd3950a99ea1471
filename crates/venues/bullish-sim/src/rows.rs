//! The rows of markets, accounts, orders and trades.

use std::time::{Duration, UNIX_EPOCH};

use ordergate_sim::exchange::with;
use ordergate_sim::floor::{Order, State, Trade};
use ordergate_sim::holding::mean_price;
use ordergate_sim::row::Row;
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::queries::{is_perpetual, order_id};
use super::{ACCOUNT, Bullish, RATE_TOKEN};

pub(super) const ASSETS: [&str; 4] = ["BTC", "ETH", "SOL", "USDC"];
/// For the figures of margin, which is not modelled.
const FUNDS: &str = "100000000.0000";

/// The socket and REST differ in a few members.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Via {
    Socket,
    Rest,
}

pub(super) fn datetime(ms: u64) -> String {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(ms)).to_string()
}

pub(super) fn side(buy: bool) -> &'static str {
    if buy { "BUY" } else { "SELL" }
}

pub(super) fn dollars(amount: Decimal) -> String {
    format!("{amount:.4}")
}

pub(super) fn coins(amount: Decimal) -> String {
    format!("{amount:.8}")
}

pub(super) fn asset_id(symbol: &str) -> String {
    ASSETS.iter().position(|asset| *asset == symbol).map_or(0, |index| index + 1).to_string()
}

fn client_id(order: &Order) -> Option<&str> {
    Some(order.client_id.as_str()).filter(|id| !id.is_empty())
}

fn status_reason(code: u64) -> &'static str {
    match code {
        6014 => "Order accepted",
        6002 => "Executed",
        6005 => "User cancelled",
        6004 => "Expired",
        6007 => "Self cross prevention",
        6011 => "Self cross prevention amend",
        3020 => "Unsolicited cancel",
        _ => "Order rejected",
    }
}

pub(super) fn asset_rows() -> Value {
    let row = |symbol: &&str| {
        json!({
            "assetId": asset_id(symbol), "symbol": symbol, "name": symbol, "precision": "8", "minFee": "0.00000001",
            "minBalanceInterest": "0.00000001", "apr": "0.00", "collateralRating": "95.00", "collateralBands": [],
            "maxBorrow": "0.00000000", "totalOfferedLoanQuantity": "0.00000000", "loanBorrowedQuantity": "0.00000000",
        })
    };
    ASSETS.iter().map(row).collect()
}

/// Its booleans are strings, and the fees in `tradeFeeRate` are basis points.
pub(super) fn account_row() -> Value {
    let margin_profile = json!({
        "initialMarketRiskMultiplierPct": "200.00", "warningMarketRiskMultiplierPct": "150.00",
        "liquidationMarketRiskMultiplierPct": "100.00", "fullLiquidationMarketRiskMultiplierPct": "75.00",
        "defaultedMarketRiskMultiplierPct": "50.00",
    });
    json!({
        "tradingAccountId": ACCOUNT, "tradingAccountName": "Primary Account", "tradingAccountDescription": "simulator",
        "isPrimaryAccount": "true", "rateLimitToken": RATE_TOKEN, "isBorrowing": "false", "isLending": "false",
        "isDefaulted": "false", "isConcentrationRiskEnabled": "true", "endCustomerId": "", "maxInitialLeverage": "1",
        "makerFee": "0.00000000", "takerFee": "0.00050000",
        "tradeFeeRate": [{"feeGroupId": 1, "makerFee": "0", "takerFee": "5"}],
        "riskLimitUSD": FUNDS, "totalCollateralUSD": FUNDS, "totalBorrowedUSD": "0.0000",
        "totalLiabilitiesUSD": "0.0000", "initialMarginUSD": "0.0000", "warningMarginUSD": "0.0000",
        "liquidationMarginUSD": "0.0000", "fullLiquidationMarginUSD": "0.0000", "defaultedMarginUSD": "0.0000",
        "liquidityAddonUSD": "0.0000", "marketRiskUSD": "0.0000", "marginProfile": margin_profile,
    })
}

impl Bullish {
    fn symbol(&self, market: usize) -> &'static str {
        self.backend.floor.markets[market].name
    }

    pub(super) fn market_row(&self, index: usize) -> Value {
        let market = &self.backend.floor.markets[index];
        let base = &market.name[..3];
        let open = !market.closed;
        let terms = json!({
            "marketId": (10_001 + index).to_string(), "symbol": market.name, "marketType": "SPOT", "baseSymbol": base,
            "quoteSymbol": "USDC", "baseAssetId": asset_id(base), "quoteAssetId": asset_id("USDC"),
            "basePrecision": "8", "quotePrecision": "4", "pricePrecision": "4", "quantityPrecision": "8",
            "costPrecision": "4", "tickSize": dollars(market.tick), "minQuantityLimit": "0.00010000",
            "maxQuantityLimit": "5000.00000000", "minPriceLimit": null, "maxPriceLimit": null, "minCostLimit": null,
            "maxCostLimit": null, "priceBuffer": "0.1", "orderTypes": ["LMT", "MKT", "STOP_LIMIT", "POST_ONLY"],
        });
        let service = json!({
            "marketEnabled": open, "createOrderEnabled": open, "amendOrderEnabled": open, "cancelOrderEnabled": true,
            "spotTradingEnabled": true, "marginTradingEnabled": false, "liquidityInvestEnabled": false,
            "liquidityWithdrawEnabled": false, "liquidityTickSize": "10.0000", "liquidityPrecision": "4",
            "makerMinLiquidityAddition": "5000", "roundingCorrectionFactor": "0.00000001", "timeZone": "Etc/UTC",
            "makerFee": "0", "takerFee": "5", "feeGroupId": 1,
            "feeTiers": [{"feeTierId": "1", "staticSpreadFee": "0.00000000", "isDislocationEnabled": false}],
        });
        let row = with(terms, service);
        if !is_perpetual(market) {
            return row;
        }
        let contract = json!({
            "marketType": "PERPETUAL", "settlementAssetSymbol": "USDC", "contractMultiplier": "1",
            "underlyingBaseSymbol": base, "underlyingQuoteSymbol": "USDC", "openInterestUSD": "60000000.0000",
            "concentrationRiskThresholdUSD": "100000000.0000", "concentrationRiskPercentage": "30.00",
        });
        with(row, contract)
    }

    /// `publishedAtTimestamp` is when the row is sent. In a REST reply it says nothing of when the order changed.
    pub(super) fn order_row(&self, now: u64, order: &Order, via: Via) -> Row {
        let code = if order.state == State::Filled { 6002 } else { order.extra["code"].as_u64().unwrap_or(6014) };
        let kind = match order.extra["type"].as_str().unwrap_or("LIMIT") {
            "LIMIT" => "LMT",
            "MARKET" => "MKT",
            other => other,
        };
        let status = match order.state {
            State::Rejected => "REJECTED",
            _ if order.is_open() => "OPEN",
            _ => "CLOSED",
        };
        let row = Row::new()
            .text("orderId", order_id(order.id))
            .text_or("clientOrderId", client_id(order), "null")
            .text("symbol", self.symbol(order.market))
            .text("side", side(order.buy))
            .text("type", kind)
            .json("timeInForce", &order.extra["timeInForce"])
            .text("price", dollars(order.price))
            .json("stopPrice", &order.extra["stopPrice"])
            .text("quantity", coins(order.size))
            .text("quantityFilled", coins(order.filled))
            .text("quoteAmount", dollars(order.value))
            .text_or("averageFillPrice", mean_price(order.value, order.filled).map(dollars), "null")
            .each(&["baseFee", "quoteFee"], r#""0.000000""#)
            .each(&["borrowedBaseQuantity", "borrowedQuoteQuantity"], r#""0.00000000""#)
            .json("allowBorrow", order.extra["allowBorrow"] == true)
            .json("isLiquidation", order.forced.is_some())
            .text("status", status)
            .text("statusReason", status_reason(code))
            .text("createdAtDatetime", datetime(order.created))
            .text("createdAtTimestamp", order.created)
            .text("publishedAtTimestamp", now);
        match via {
            Via::Rest => row.text("statusReasonCode", code),
            Via::Socket => row
                .json("statusReasonCode", code)
                .text_or("handle", client_id(order), "null")
                .json("margin", false)
                .json("borrowedQuantity", "null"),
        }
    }

    /// What everybody may know of a trade.
    pub(super) fn public_trade_row(&self, now: u64, trade: &Trade) -> Row {
        Row::new()
            .text("tradeId", 100_000_000_000_000_000 + trade.id)
            .text("symbol", self.symbol(trade.market))
            .text("side", side(trade.order.as_ref().map_or(trade.taker_buys, |order| order.buy)))
            .text("price", dollars(trade.price))
            .text("quantity", coins(trade.qty))
            .json("isTaker", !trade.is_maker())
            .text("createdAtDatetime", datetime(trade.at))
            .text("createdAtTimestamp", trade.at)
            .text("publishedAtTimestamp", now)
    }

    /// A maker pays no fee, and gets a rebate of one basis point.
    pub(super) fn fill_row(&self, now: u64, trade: &Trade, via: Via) -> Row {
        let order = trade.order.as_ref();
        let value = trade.price * trade.qty;
        let rebate = trade.is_maker().then(|| dollars(value * Decimal::new(1, 4)));
        self.public_trade_row(now, trade)
            .text_or("orderId", order.map(|order| order_id(order.id)), "null")
            .text_or(if via == Via::Socket { "handle" } else { "clientOrderId" }, order.and_then(client_id), "null")
            .text("quoteAmount", dollars(value))
            .text("baseFee", "0.00000000")
            .text("quoteFee", dollars(if trade.is_maker() { Decimal::ZERO } else { trade.fee() }))
            .text_or("tradeRebateAssetSymbol", rebate.as_ref().map(|_| "USDC"), "null")
            .text_or("tradeRebateAmount", rebate, "null")
            .each(&["otcMatchId", "otcTradeId", "clientOtcTradeId"], "null")
    }
}
