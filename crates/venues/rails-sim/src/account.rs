//! What Rails tells of the account's positions and balances, and of the prices that value them.

use ordergate_sim::funds::{Funds, resting_value};
use rust_decimal::Decimal;
use serde_json::{Map, Value, json};

use super::Rails;

impl Rails {
    pub(super) fn leverage(&self, market: usize) -> &str {
        self.leverage.get(&market).map_or("1", String::as_str)
    }

    fn margin_mode(&self, market: usize) -> &str {
        self.margin_modes.get(&market).map_or("C", String::as_str)
    }

    /// One market, or all.
    fn scope(&self, only: Option<usize>) -> impl Iterator<Item = usize> {
        (0..self.backend.floor.markets.len()).filter(move |market| only.is_none_or(|only| only == *market))
    }

    /// Flat markets are left out, and a short's amounts are negative.
    pub(super) fn positions(&self, only: Option<usize>) -> Value {
        let floor = &self.backend.floor;
        let mut rows = Vec::new();
        for market in self.scope(only) {
            let held = floor.holding(0, market, 0);
            let mark = floor.markets[market].mid;
            if held.qty.is_zero() {
                continue;
            }
            rows.push(json!({
                "market": self.name(market), "type": if held.qty.is_sign_negative() { "SHORT" } else { "LONG" },
                "quantity": held.qty, "value": held.qty * held.entry, "notionalValue": held.qty * mark, "funding": "0",
                "realizedPnl": held.realised, "unrealizedPnl": held.unrealised(mark), "liquidationPrice": "0",
                "marginMode": self.margin_mode(market),
            }));
        }
        json!({"positions": rows})
    }

    fn funds(&self) -> Funds {
        let floor = &self.backend.floor;
        let mut funds = Funds::opening("USDT");
        for market in self.scope(None) {
            let held = floor.holding(0, market, 0);
            let leverage = self.leverage(market).parse().unwrap_or(Decimal::ONE);
            funds.net += held.realised - held.fees;
            funds.position_margin += (held.qty.abs() * held.entry / leverage).round_dp(8);
            funds.order_margin += (resting_value(floor, 0, market) / leverage).round_dp(8);
        }
        funds
    }

    /// One row for each figure of each market. The index comes from outside, and is the mid price here.
    pub(super) fn market_data(&self, now: u64, names: &str) -> Value {
        let floor = &self.backend.floor;
        let mut rows = Vec::new();
        for market in names.split(',').filter_map(|name| floor.listed(name)).map(|market| &floor.markets[market]) {
            let figures = [
                ("INDEX", "CCIX", market.mid),
                ("MARK", "RAILS", market.mid),
                ("BID", "RAILS", market.rung(true, 1)),
                ("ASK", "RAILS", market.rung(false, 1)),
                // The last hour's rate, and the one that is to be paid.
                ("FUNDING", "RAILS", Decimal::new(-2, 5)),
                ("NEXT_FUNDING", "RAILS", Decimal::new(1, 5)),
            ];
            rows.extend(figures.map(|(kind, index, value)| {
                json!({"market": market.name, "type": kind, "index": index, "value": value, "updatedAt": now})
            }));
        }
        rows.into()
    }

    pub(super) fn balances(&self, only: Option<usize>) -> Value {
        let floor = &self.backend.floor;
        let holdings = || self.scope(None).map(|market| floor.holding(0, market, 0));
        let by_market: Map<_, _> =
            self.scope(only).map(|market| (self.name(market).to_owned(), self.market_balance(market))).collect();
        let total = self.funds().total();
        let available = self.funds().available();
        json!({"balances": {
            "totalBalance": total, "crossMarginBalance": total, "availableBalance": available,
            "withdrawableBalance": available, "deposit": Funds::opening("USDT").net, "withdraw": "0", "withdrawFees": "0", "funding": "0", "leverage": "1",
            "fees": holdings().map(|held| held.fees).sum::<Decimal>(),
            "pnl": holdings().map(|held| held.realised).sum::<Decimal>(),
            "volume": holdings().map(|held| held.volume).sum::<Decimal>(),
            "marketBalancesMap": by_market,
        }})
    }

    fn market_balance(&self, market: usize) -> Value {
        let floor = &self.backend.floor;
        let held = floor.holding(0, market, 0);
        let mark = floor.markets[market].mid;
        let open = |buy| floor.open().filter(move |order| order.market == market && order.buy == buy);
        let open_qty = |buy| open(buy).map(|order| order.left()).sum::<Decimal>();
        let open_value = |buy| open(buy).map(|order| order.price * order.left()).sum::<Decimal>();
        let value = held.qty * held.entry;
        json!({
            "position": value, "positionQuantity": held.qty, "liquidationPrice": "0", "markPrice": mark,
            "openBuy": open_value(true), "openBuyQty": open_qty(true),
            "openSell": open_value(false), "openSellQty": open_qty(false),
            "pnl": held.realised, "positionPnl": held.realised, "unrealizedPnl": held.unrealised(mark),
            "funding": "0", "positionFunding": "0", "volume": held.volume, "fees": held.fees, "positionFees": held.fees,
            "liquidationFees": "0", "margin": value.abs(), "maintenanceMargin": value.abs() * Decimal::new(5, 2),
            "leverage": self.leverage(market), "marginMode": self.margin_mode(market),
        })
    }
}
