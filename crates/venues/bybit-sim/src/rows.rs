//! The rows of orders, executions and positions, for the private stream and for REST.

use ordergate_sim::exchange::decimal;
use ordergate_sim::faults::Forced;
use ordergate_sim::floor::{Order, State, Trade};
use ordergate_sim::holding::{Holding, mean_price};
use ordergate_sim::row::Row;
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::market::side;
use super::orders::order_id;
use super::settings::{ISOLATED, PORTFOLIO};
use super::{Bybit, FIRST_UID};

pub(super) const EMPTY: &str = r#""""#;
pub(super) const ZERO: &str = r#""0""#;
/// The share of a position's value that is its maintenance margin: 0.005.
pub(super) const MAINTENANCE_RATE: Decimal = Decimal::from_parts(5, 0, 0, false, 3);

/// The stream and REST differ in a few members.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Via {
    Stream,
    Rest,
}

fn word(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn stop_order_type(order: &Order) -> &str {
    match order.forced {
        Some(Forced::Stop) => "StopLoss",
        // A trailing stop's `triggerPrice` is its activation price.
        _ if order.extra["stopOrderType"] == "TrailingStop" && order.extra["triggerPrice"] != "" => "TrailingProfit",
        _ => word(&order.extra["stopOrderType"]),
    }
}

fn create_type(order: &Order) -> &'static str {
    match (order.forced, stop_order_type(order)) {
        (Some(Forced::Liquidation), _) => "CreateByTakeOver_PassThrough",
        (Some(Forced::Ladder), _) => "CreateByLiq",
        (Some(Forced::Delivery | Forced::Settlement), _) => "CreateBySettle",
        (Some(Forced::Adl), _) => "CreateByAdl_PassThrough",
        (_, "Stop") => "CreateByStopOrder",
        (_, "StopLoss") => "CreateByStopLoss",
        (_, "TakeProfit") => "CreateByTakeProfit",
        (_, "PartialStopLoss") => "CreateByPartialStopLoss",
        (_, "PartialTakeProfit") => "CreateByPartialTakeProfit",
        (_, "TrailingStop") => "CreateByTrailingStop",
        (_, "TrailingProfit") => "CreateByTrailingProfit",
        _ => "CreateByUser",
    }
}

pub(super) fn exec_type(order: &Order) -> &'static str {
    match order.forced {
        Some(Forced::Liquidation) => "BustTrade",
        Some(Forced::Adl) => "AdlTrade",
        Some(Forced::Delivery) => "Delivery",
        Some(Forced::Settlement) => "Settle",
        Some(Forced::Stop | Forced::Ladder) | None => "Trade",
    }
}

pub(super) fn order_status(order: &Order, spot: bool) -> &'static str {
    match order.state {
        State::Untriggered if order.extra["triggered"] == true => "Triggered",
        State::Untriggered => "Untriggered",
        // What is left of the money buys no whole lot.
        State::Filled if decimal(&order.extra["quoteQty"]).is_some_and(|money| money != order.value) => {
            "PartiallyFilledCanceled"
        }
        State::Filled => "Filled",
        State::Cancelled if order.extra["deactivated"] == true => "Deactivated",
        State::Cancelled if spot && !order.filled.is_zero() => "PartiallyFilledCanceled",
        State::Cancelled => "Cancelled",
        State::Rejected => "Rejected",
        _ if order.filled.is_zero() => "New",
        _ => "PartiallyFilled",
    }
}

impl Bybit {
    /// Turns an amount of price times quantity into the settle coin. An inverse contract is a dollar, paid in the coin.
    pub(super) fn settled(&self, market: usize, amount: Decimal, price: Decimal) -> Decimal {
        if self.category(market) != "inverse" {
            return amount.normalize();
        }
        amount.checked_div(price * price).unwrap_or_default().round_dp(8).normalize()
    }

    /// A fee and its coin. A spot buy pays in the coin that it gets.
    fn fee(&self, order: &Order, in_quote: Decimal, in_base: Decimal, price: Decimal) -> (Decimal, &'static str) {
        if self.category(order.market) == "spot" && order.buy {
            return (in_base.normalize(), self.coin(order.market));
        }
        (self.settled(order.market, in_quote, price), self.settle_coin(order.market))
    }

    fn row_start(&self, market: usize, via: Via) -> Row {
        let row = Row::new().text("symbol", self.symbol(market));
        if via == Via::Stream { row.text("category", self.category(market)) } else { row }
    }

    pub(super) fn order_row(&self, order: &Order, via: Via) -> Row {
        let market = order.market;
        let extra = &order.extra;
        let spot = self.category(market) == "spot";
        let left = if order.is_open() { order.left() } else { Decimal::ZERO };
        let mean = mean_price(order.value, order.filled);
        let (fee, fee_coin) = self.fee(order, order.fees, order.base_fees, mean.unwrap_or_default());
        let fee_detail = if mean.is_some() { Row::new().text(fee_coin, fee).to_string() } else { "{}".into() };
        let conditional = extra["triggerPrice"] != "";
        // A market order gets its bound as it goes to the book.
        let is_unpriced =
            extra["orderType"] == "Market" && !word(&extra["stopOrderType"]).is_empty() && extra["triggered"] != true;
        let price = if is_unpriced { Decimal::ZERO } else { order.price };
        let mut row = self
            .row_start(market, via)
            .text("orderId", order_id(order.id))
            .text("orderLinkId", &order.client_id)
            .text("side", side(order.buy))
            .json("orderType", &extra["orderType"])
            .json("timeInForce", &extra["timeInForce"])
            .text("price", price)
            .text("qty", decimal(&extra["quoteQty"]).unwrap_or(order.size))
            .text("orderStatus", order_status(order, spot))
            .text("leavesQty", left)
            .text("leavesValue", self.settled(market, price * left, price))
            .text("cumExecQty", order.filled)
            .text("cumExecValue", self.settled(market, order.value, mean.unwrap_or_default()))
            .text("cumExecFee", fee)
            .json("cumFeeDetail", fee_detail)
            .text_or("avgPrice", mean, EMPTY)
            .json("cancelType", &extra["cancelType"])
            .json("rejectReason", &extra["rejectReason"])
            .json("positionIdx", order.leg)
            .json("reduceOnly", order.reduce_only)
            .text("stopOrderType", stop_order_type(order))
            .json("triggerPrice", &extra["triggerPrice"])
            .json("triggerDirection", if conditional { extra["triggerDirection"].as_u64().unwrap_or(0) } else { 0 })
            .text("triggerBy", extra["triggerBy"].as_str().unwrap_or(if conditional { "LastPrice" } else { "" }))
            .text(
                "isLeverage",
                if !spot {
                    ""
                } else if extra["borrows"] == true {
                    "1"
                } else {
                    "0"
                },
            )
            .text("smpType", extra["smpType"].as_str().unwrap_or("None"))
            .json("closeOnTrigger", extra["closeOnTrigger"] == true)
            .text("marketUnit", word(&extra["marketUnit"]))
            .text("takeProfit", word(&extra["takeProfit"]))
            .text("stopLoss", word(&extra["stopLoss"]))
            .json("smpGroup", 0)
            .json("rpiTakerAccess", false)
            .each(&["rpiMatchedQty"], ZERO)
            .each(&["tpTriggerBy", "slTriggerBy", "tpLimitPrice", "slLimitPrice"], EMPTY)
            .each(&["blockTradeId", "orderIv", "placeType"], EMPTY)
            .text("smpOrderId", word(&extra["smpOrderId"]))
            .text("lastPriceOnCreated", word(&extra["lastPrice"]))
            .text("slippageToleranceType", "UNKNOWN")
            .text("slippageTolerance", 0)
            .text("createdTime", order.created)
            .text("updatedTime", order.updated);
        if via == Via::Stream {
            row = row.text("closedPnl", 0).text("feeCurrency", if spot && mean.is_some() { fee_coin } else { "" });
        }
        if spot {
            let row = row.text("ocoTriggerBy", "OcoTriggerByUnknown");
            return if via == Via::Rest { row.text("basePrice", word(&extra["lastPrice"])) } else { row };
        }
        row.text("tpslMode", word(&extra["tpslMode"]))
            .text("parentOrderLinkId", word(&extra["parent"]))
            .text("createType", create_type(order))
    }

    /// A row of `GET /sim/orders`.
    pub(super) fn order_summary(&self, order: &Order) -> Value {
        let category = self.category(order.market);
        json!({
            "uid": FIRST_UID + order.owner, "category": category, "symbol": self.symbol(order.market),
            "orderId": order_id(order.id), "orderLinkId": order.client_id, "side": side(order.buy),
            "orderStatus": order_status(order, category == "spot"), "orderType": order.extra["orderType"],
            "stopOrderType": stop_order_type(order), "price": order.price, "qty": order.size, "cumExecQty": order.filled,
        })
    }

    pub(super) fn execution_row(&self, trade: &Trade, order: &Order, via: Via) -> Row {
        let market = trade.market;
        let price = trade.price;
        let spot = self.category(market) == "spot";
        let (fee, fee_coin) = self.fee(order, trade.fee(), trade.base_fee(), price);
        let mut row = self
            .row_start(market, via)
            .text("orderId", order_id(order.id))
            .text("orderLinkId", &order.client_id)
            .text("side", side(order.buy))
            .json("orderType", &order.extra["orderType"])
            .text("stopOrderType", stop_order_type(order))
            .text("orderPrice", order.price)
            .text("orderQty", order.size)
            .text("leavesQty", order.left())
            .text("execId", format_args!("e{}", trade.id))
            .text("execType", exec_type(order))
            .text("execPrice", price)
            .text("execQty", trade.qty)
            .text("execValue", self.settled(market, price * trade.qty, price))
            .text("execFee", fee)
            .text("feeCurrency", fee_coin)
            .text("feeRate", trade.fee_rate())
            .json("isMaker", trade.is_maker())
            .text_or("markPrice", (!spot).then_some(price), EMPTY)
            .text_or("closedSize", (!spot).then_some(trade.closed), EMPTY)
            .each(&["indexPrice", "underlyingPrice", "tradeIv", "markIv", "blockTradeId", "marketUnit"], EMPTY)
            .json("extraFees", if via == Via::Stream { "[]" } else { EMPTY })
            .text("execTime", trade.at)
            .json("seq", trade.id);
        if via == Via::Stream {
            let pnl = if spot { Decimal::ZERO } else { self.settled(market, trade.pnl, price) };
            row = row.text("execPnl", pnl).text("isLeverage", u8::from(order.extra["borrows"] == true));
        } else {
            row = row.json("execFeeV2", EMPTY);
        }
        if spot { row } else { row.text("createType", create_type(order)) }
    }

    /// A maker's row has no `orderLinkId`.
    pub(super) fn fast_execution_row(&self, trade: &Trade, order: &Order) -> Row {
        self.row_start(trade.market, Via::Stream)
            .text("orderId", order_id(order.id))
            .text("orderLinkId", if trade.is_maker() { "" } else { &order.client_id })
            .text("side", side(order.buy))
            .text("execId", format_args!("e{}", trade.id))
            .text("execPrice", trade.price)
            .text("execQty", trade.qty)
            .json("isMaker", trade.is_maker())
            .text("execTime", trade.at)
            .json("seq", trade.id)
    }

    /// Where an isolated linear position has only its maintenance margin left.
    fn liquidation_price(&self, market: usize, held: &Holding, leverage: Decimal) -> Option<Decimal> {
        if held.qty.is_zero() || self.category(market) != "linear" {
            return None;
        }
        let room = held.entry * (Decimal::ONE / leverage - MAINTENANCE_RATE);
        let price = if held.qty > Decimal::ZERO { held.entry - room } else { held.entry + room };
        Some(price.round_dp(self.backend.floor.markets[market].tick.scale()).normalize())
    }

    /// Portfolio margin has no leverage, no risk limit and no margin by position.
    pub(super) fn position_row(&self, owner: usize, market: usize, leg: u8, via: Via) -> Row {
        let held = self.backend.floor.holding(owner, market, leg);
        let mark = self.backend.floor.markets[market].mid.normalize();
        let is_open = !held.qty.is_zero();
        let value = self.settled(market, held.entry * held.qty.abs(), held.entry);
        let leverage = self.settings.leverage(owner, market, leg != 2);
        let mode = self.settings.margin_mode(owner);
        let by_position = mode != PORTFOLIO;
        let initial_margin = by_position.then(|| (value / leverage).round_dp(8).normalize());
        let maintenance_margin = by_position.then(|| (value * MAINTENANCE_RATE).normalize());
        let liquidation = if mode == ISOLATED { self.liquidation_price(market, &held, leverage) } else { None };
        let realised = self.settled(market, held.realised - held.fees, mark);
        let full = |kind| self.full_tpsl(owner, market, leg, kind).map(|order| word(&order.extra["triggerPrice"]));
        let trailing = self.full_tpsl(owner, market, leg, "TrailingStop");
        self.row_start(market, via)
            .json("positionIdx", leg)
            .text("side", if is_open { side(held.qty > Decimal::ZERO) } else { "" })
            .text("size", held.qty.abs())
            .text(if via == Via::Stream { "entryPrice" } else { "avgPrice" }, held.entry)
            .text("breakEvenPrice", held.entry)
            .text("positionValue", value)
            .text("markPrice", mark)
            .text_or("leverage", by_position.then_some(leverage), EMPTY)
            .text_or("positionIM", initial_margin, EMPTY)
            .text_or("positionIMByMp", initial_margin, EMPTY)
            .text_or("positionMM", maintenance_margin, EMPTY)
            .text_or("positionMMByMp", maintenance_margin, EMPTY)
            .text("unrealisedPnl", self.settled(market, held.unrealised(mark), mark))
            .text("curRealisedPnl", if is_open { realised } else { Decimal::ZERO })
            .text("cumRealisedPnl", realised)
            .text("positionStatus", "Normal")
            .text("tpslMode", "Full")
            .json("riskId", u8::from(by_position))
            .text_or("riskLimitValue", by_position.then(|| self.risk_limit(market)), ZERO)
            .json("adlRankIndicator", if is_open { 2 } else { 0 })
            .json("isReduceOnly", false)
            .each(&["tradeMode", "autoAddMargin"], "0")
            .text_or("takeProfit", full("TakeProfit"), ZERO)
            .text_or("stopLoss", full("StopLoss"), ZERO)
            .text_or("trailingStop", trailing.map(|order| word(&order.extra["distance"])), ZERO)
            .json("positionBalance", ZERO)
            .text_or("liqPrice", liquidation, EMPTY)
            .each(&["bustPrice", "sessionAvgPrice", "mmrSysUpdatedTime", "leverageSysUpdatedTime"], EMPTY)
            .json("openTime", if is_open { held.opened } else { 0 })
            .text("createdTime", self.started)
            .text("updatedTime", held.updated.max(self.started))
            .json("seq", held.last_trade.map_or(-1, i128::from))
    }
}
