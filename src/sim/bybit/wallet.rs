//! An account's coins, and whether they pay for a spot order.

use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::rows::{EMPTY, ZERO};
use super::sockets::Notice;
use super::{Bybit, Refusal};
use crate::sim::exchange::Request;
use crate::sim::floor::Order;
use crate::sim::funds::{Funds, resting};
use crate::sim::row::Row;

impl Bybit {
    /// A spot buy pays its fee in the coin that it gets. Everything else is paid in the settle coin.
    pub(super) fn funds(&self, owner: usize, coin: &str) -> Funds {
        let (floor, mut funds) = (&self.backend.floor, Funds::opening(coin));
        for market in 0..floor.markets.len() {
            let (spot, settles) = (self.category(market) == "spot", self.settle_coin(market) == coin);
            let settled = |amount| self.settled(market, amount, floor.markets[market].home);
            let margin = |value, buy| (settled(value) / self.settings.leverage(owner, market, buy)).round_dp(8);
            if spot && settles {
                let held = floor.holding(owner, market, 0);
                funds.net -= held.spent + held.sell_fees;
                funds.locked += resting(floor, owner, market, true).1;
            } else if spot && self.coin(market) == coin {
                let held = floor.holding(owner, market, 0);
                funds.net += held.qty - held.base_fees;
                funds.locked += resting(floor, owner, market, false).0;
            } else if settles {
                for held in (0..=2).map(|leg| floor.holding(owner, market, leg)) {
                    funds.net += settled(held.realised - held.fees);
                    funds.position_margin += margin(held.entry * held.qty.abs(), held.qty > Decimal::ZERO);
                }
                for buy in [true, false] {
                    funds.order_margin += margin(resting(floor, owner, market, buy).1, buy);
                }
            }
        }
        funds
    }

    /// A conditional order ties nothing up, and margin is not enforced.
    pub(super) fn check_funds(&self, order: &Order) -> Result<(), Refusal> {
        if self.category(order.market) != "spot" || order.extra["borrows"] == true || order.extra["triggerPrice"] != ""
        {
            return Ok(());
        }
        let (coin, needed) =
            if order.buy { ("USDT", order.price * order.size) } else { (self.coin(order.market), order.size) };
        if needed > self.funds(order.owner, coin).available() { Err((170131, "Insufficient balance.")) } else { Ok(()) }
    }

    /// Each coin, with its price.
    fn coins(&self) -> impl Iterator<Item = (&'static str, Decimal)> {
        let markets = &self.backend.floor.markets;
        let spot = (0..markets.len()).filter(|market| self.category(*market) == "spot");
        spot.map(|market| (self.coin(market), markets[market].mid)).chain([("USDT", Decimal::ONE)])
    }

    /// `GET /v5/asset/coin/query-info`. Each coin has one chain, on which nothing can be deposited or withdrawn.
    pub(super) fn coin_info(&self, request: &Request) -> Value {
        let row = |coin: &str| {
            let chain = json!({
                "chain": coin, "chainType": coin, "confirmation": "1", "safeConfirmNumber": "1", "minAccuracy": "8",
                "chainDeposit": "0", "depositMin": "0", "chainWithdraw": "0", "withdrawMin": "0", "withdrawMax": "-1",
                "withdrawFee": "", "withdrawPercentageFee": "0", "contractAddress": "",
            });
            json!({"name": coin, "coin": coin, "remainAmount": "0", "chains": [chain]})
        };
        let asked = request.query("coin");
        let coins = self.coins().map(|(coin, _)| coin).filter(|coin| asked.as_ref().is_none_or(|asked| asked == coin));
        json!({"rows": coins.map(row).collect::<Vec<_>>()})
    }

    pub(super) fn wallet_row(&self, owner: usize) -> Row {
        let (mut coins, mut equity, mut available) = (Vec::new(), Decimal::ZERO, Decimal::ZERO);
        for (coin, price) in self.coins() {
            let funds = self.funds(owner, coin);
            (equity, available) = (equity + funds.net * price, available + funds.available() * price);
            coins.push(coin_row(coin, funds, price));
        }
        Row::new()
            .text("accountType", "UNIFIED")
            .text("totalEquity", equity.normalize())
            .text("totalWalletBalance", equity.normalize())
            .text("totalMarginBalance", equity.normalize())
            .text("totalAvailableBalance", available.normalize())
            .each(&["accountIMRate", "accountIMRateByMp", "accountMMRate", "accountMMRateByMp", "accountLTV"], ZERO)
            .each(&["totalInitialMargin", "totalInitialMarginByMp", "totalPerpUPL"], ZERO)
            .each(&["totalMaintenanceMargin", "totalMaintenanceMarginByMp"], ZERO)
            .json("coin", format_args!("[{}]", coins.join(",")))
    }

    /// Pushes the wallet of each account whose orders have changed.
    pub(super) fn report_wallets(&mut self, now: u64) {
        for owner in std::mem::take(&mut self.funds_moved) {
            self.push_private(now, &Notice { owner, topic: "wallet", category: "spot", row: self.wallet_row(owner) });
        }
    }
}

fn coin_row(coin: &str, funds: Funds, price: Decimal) -> String {
    Row::new()
        .text("coin", coin)
        .text("walletBalance", funds.total())
        .text("equity", funds.net.normalize())
        .text("usdValue", (funds.net * price).normalize())
        .text("locked", funds.locked.normalize())
        .text("totalOrderIM", funds.order_margin.normalize())
        .text("totalPositionIM", funds.position_margin.normalize())
        .text("borrowAmount", funds.borrowed())
        .text("spotBorrow", funds.borrowed())
        .each(
            &["bonus", "accruedInterest", "spotHedgingQty", "totalPositionMM", "unrealisedPnl", "cumRealisedPnl"],
            ZERO,
        )
        .text("colRes", 0)
        .each(&["availableToBorrow", "availableToWithdraw"], EMPTY)
        .each(&["marginCollateral", "collateralSwitch"], "true")
        .to_string()
}
