//! An account's fills, as executions, as closed profits and losses, and as a transaction log.

use std::collections::BTreeMap;

use ordergate_sim::exchange::Request;
use ordergate_sim::floor::{Order, Trade};
use ordergate_sim::holding::mean_price;
use ordergate_sim::row::Row;
use rust_decimal::Decimal;
use serde_json::Value;

use super::market::{product, side};
use super::orders::order_id;
use super::paging::{DAY, WEEK, page, period};
use super::rows::{EMPTY, Via, exec_type};
use super::{BAD_PARAMS, Bybit, Refusal};

/// What one fill did to one coin.
struct Transaction<'a> {
    id: u64,
    fill: &'a Trade,
    order: &'a Order,
    coin: &'static str,
    cash_flow: Decimal,
    fee: Decimal,
    /// The balance and the position just after.
    balance: Decimal,
    size: Decimal,
}

impl Bybit {
    /// Newest first.
    fn fills(&self, owner: usize) -> impl Iterator<Item = (&Trade, &Order)> {
        let fills = self.backend.floor.fills.iter().rev();
        fills.filter_map(move |fill| Some((fill, fill.order.as_ref().filter(|order| order.owner == owner)?)))
    }

    /// `GET /v5/execution/list`. An order's id overrides every other filter but the category.
    pub(super) fn executions(&self, now: u64, owner: usize, request: &Request) -> Result<Value, Refusal> {
        let [id, link_id, kind] =
            ["orderId", "orderLinkId", "execType"].map(|name| request.query(name).unwrap_or_default());
        let by_id = !(id.is_empty() && link_id.is_empty());
        let named = self.named(owner, &id, &link_id).map(|order| order.id);
        let markets = self.markets(|name| request.query(name).filter(|_| !by_id || name == "category"), false)?;
        let period = if by_id { 0..=u64::MAX } else { period(now, request, WEEK)? };
        let wanted = self.fills(owner).filter(|(fill, order)| {
            let chosen = if by_id { named == Some(order.id) } else { kind.is_empty() || kind == exec_type(order) };
            chosen && markets.contains(&fill.market) && period.contains(&fill.at)
        });
        let row = |(fill, order)| self.execution_row(fill, order, Via::Rest);
        page(request, (50, 100), wanted.map(|(fill, order)| (fill.id, (fill, order))), row)
    }

    /// `GET /v5/position/closed-pnl`: a row for each order that closed some of a position.
    pub(super) fn closed_pnl(&self, now: u64, owner: usize, request: &Request) -> Result<Value, Refusal> {
        if product(&request.query("category").unwrap_or_default()) != 0 {
            return Err(BAD_PARAMS);
        }
        let markets = self.markets(|name| request.query(name), false)?;
        let period = period(now, request, WEEK)?;
        let mut by_order: BTreeMap<u64, (&Order, Vec<&Trade>)> = BTreeMap::new();
        for (fill, order) in self.fills(owner).filter(|(fill, _)| markets.contains(&fill.market)) {
            if !fill.closed.is_zero() {
                by_order.entry(order.id).or_insert((order, Vec::new())).1.push(fill);
            }
        }
        let wanted = by_order.into_iter().rev().filter(|(_, (order, _))| period.contains(&order.updated));
        page(request, (50, 100), wanted, |(order, fills)| self.closed_row(order, &fills))
    }

    fn closed_row(&self, order: &Order, fills: &[&Trade]) -> Row {
        let market = order.market;
        let sum = |part: fn(&Trade) -> Decimal| fills.iter().map(|fill| part(fill)).sum::<Decimal>();
        let size = sum(|fill| fill.closed);
        let gain = sum(|fill| fill.pnl);
        let exit_value = sum(|fill| fill.price * fill.closed);
        let entry_value = if order.buy { exit_value + gain } else { exit_value - gain };
        let [entry, exit] = [entry_value, exit_value].map(|value| mean_price(value, size).unwrap_or_default());
        let open_fee = self.settled(market, sum(|fill| fill.entry_fee), entry);
        let close_fee = self.settled(market, sum(|fill| fill.price * fill.closed * fill.fee_rate()), exit);
        Row::new()
            .text("symbol", self.symbol(market))
            .text("orderId", order_id(order.id))
            .text("side", side(order.buy))
            .text("qty", order.size)
            .text("orderPrice", order.price)
            .json("orderType", &order.extra["orderType"])
            .text("execType", if exec_type(order) == "BustTrade" { "BustTrade" } else { "Trade" })
            .text("closedSize", size.normalize())
            .text("cumEntryValue", self.settled(market, entry_value, entry))
            .text("avgEntryPrice", entry)
            .text("cumExitValue", self.settled(market, exit_value, exit))
            .text("avgExitPrice", exit)
            .text("closedPnl", (self.settled(market, gain, exit) - open_fee - close_fee).normalize())
            .text("fillCount", fills.len())
            .text("leverage", self.settings.leverage(order.owner, market, !order.buy))
            .text("openFee", open_fee)
            .text("closeFee", close_fee)
            .text("createdTime", order.created)
            .text("updatedTime", order.updated)
    }

    /// `GET /v5/account/transaction-log`. It lists only what fills moved.
    pub(super) fn transaction_log(&self, now: u64, owner: usize, request: &Request) -> Result<Value, Refusal> {
        let period = period(now, request, DAY)?;
        let filters = ["category", "currency", "baseCoin", "type", "transSubType"].map(|name| request.query(name));
        let wanted = self.transactions(owner).filter(|entry| {
            let market = entry.fill.market;
            let values = [self.category(market), entry.coin, self.coin(market), transaction_type(entry.order), ""];
            let fits = |(filter, value): (&Option<String>, &str)| filter.as_ref().is_none_or(|filter| filter == value);
            period.contains(&entry.fill.at) && filters.iter().zip(values).all(fits)
        });
        let mut log = page(request, (20, 50), wanted.map(|entry| (entry.id, entry)), |entry| self.log_row(&entry))?;
        if let Some(members) = log.as_object_mut() {
            members.remove("category");
        }
        Ok(log)
    }

    /// Newest first, working back from the present balances and positions.
    fn transactions(&self, owner: usize) -> impl Iterator<Item = Transaction<'_>> {
        let mut balances = BTreeMap::new();
        let mut sizes = BTreeMap::new();
        self.fills(owner).flat_map(move |(fill, order)| {
            let held = || self.backend.floor.holding(owner, fill.market, order.leg).qty;
            let position = sizes.entry((fill.market, order.leg)).or_insert_with(held);
            let size = *position;
            *position -= if order.buy { fill.qty } else { -fill.qty };
            let entry = |((coin, cash_flow, fee), id)| {
                let running = balances.entry(coin).or_insert_with(|| self.funds(owner, coin).net);
                let balance = *running - self.transfers.since(owner, coin, fill.id);
                *running -= cash_flow - fee;
                Transaction { id, fill, order, coin, cash_flow, fee, balance, size }
            };
            self.movements(fill, order).into_iter().zip([fill.id * 2 + 1, fill.id * 2]).map(entry).collect::<Vec<_>>()
        })
    }

    /// Each coin that a fill moves, with its cash flow and its fee. Spot takes the fee from the coin that comes in.
    fn movements(&self, fill: &Trade, order: &Order) -> Vec<(&'static str, Decimal, Decimal)> {
        let market = fill.market;
        let value = fill.price * fill.qty;
        let base = self.coin(market);
        let quote = self.settle_coin(market);
        let settled = |amount| self.settled(market, amount, self.backend.floor.markets[market].home);
        match (self.category(market), order.buy) {
            ("spot", true) => vec![(base, fill.qty, fill.base_fee()), (quote, -value, Decimal::ZERO)],
            ("spot", false) => vec![(quote, value, fill.fee()), (base, -fill.qty, Decimal::ZERO)],
            _ => vec![(quote, settled(fill.pnl), settled(fill.fee()))],
        }
    }

    fn log_row(&self, entry: &Transaction) -> Row {
        let &Transaction { fill, order, cash_flow, fee, .. } = entry;
        let spot = self.category(fill.market) == "spot";
        Row::new()
            .text("id", entry.id)
            .text("symbol", self.symbol(fill.market))
            .text("category", self.category(fill.market))
            .text("side", side(order.buy))
            .text("transactionTime", fill.at)
            .text("type", transaction_type(order))
            .text("qty", if spot { cash_flow.normalize() } else { fill.qty })
            .text("size", if spot { Decimal::ZERO } else { entry.size.normalize() })
            .text("currency", entry.coin)
            .text("tradePrice", fill.price)
            .text("fee", fee)
            .text("cashFlow", cash_flow.normalize())
            .text("change", (cash_flow - fee).normalize())
            .text("cashBalance", entry.balance.normalize())
            .text("feeRate", fill.fee_rate())
            .text("tradeId", format_args!("e{}", fill.id))
            .text("orderId", order_id(order.id))
            .text("orderLinkId", &order.client_id)
            .each(&["transSubType", "funding", "bonusChange", "extraFees"], EMPTY)
    }
}

fn transaction_type(order: &Order) -> &'static str {
    match exec_type(order) {
        "BustTrade" => "LIQUIDATION",
        "AdlTrade" => "ADL",
        "Delivery" | "Settle" => "DELIVERY",
        _ => "TRADE",
    }
}
