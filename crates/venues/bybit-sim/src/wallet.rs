//! An account's coins, and whether they pay for a spot order.

use ordergate_sim::exchange::Request;
use ordergate_sim::faults::Outcome;
use ordergate_sim::floor::Order;
use ordergate_sim::funds::{Funds, resting};
use ordergate_sim::row::Row;
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::rows::{EMPTY, ZERO};
use super::settings::{ISOLATED, PORTFOLIO};
use super::sockets::Notice;
use super::{Bybit, Refusal};

impl Bybit {
    /// A spot buy pays its fee in the coin that it gets. Everything else is paid in the settle coin.
    pub(super) fn funds(&self, owner: usize, coin: &str) -> Funds {
        let floor = &self.backend.floor;
        let mut funds = Funds::opening(coin);
        funds.net += self.transfers.total(owner, coin);
        for market in 0..floor.markets.len() {
            let spot = self.category(market) == "spot";
            let settles = self.settle_coin(market) == coin;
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
                    if !held.qty.is_zero() && self.category(market) != "option" {
                        let mark = floor.markets[market].mid;
                        funds.unrealised += self.settled(market, held.unrealised(mark), mark);
                    }
                }
                for buy in [true, false] {
                    funds.order_margin += margin(resting(floor, owner, market, buy).1, buy);
                }
            }
        }
        funds
    }

    /// For an order that goes to the book, in place of `old` if it is amended. Margin is not enforced.
    pub(super) fn check_funds(&self, order: &Order, old: Option<&Order>) -> Result<(), Refusal> {
        if self.category(order.market) != "spot" || order.extra["borrows"] == true {
            return Ok(());
        }
        let coin = if order.buy { "USDT" } else { self.coin(order.market) };
        let cost = |order: &Order| if order.buy { order.price * order.left() } else { order.left() };
        let needed = cost(order) - old.map(cost).unwrap_or_default();
        if needed > Decimal::ZERO && needed > self.funds(order.owner, coin).available() {
            return Err((170131, "Insufficient balance."));
        }
        Ok(())
    }

    /// Leaves the first account with `amount` of a coin.
    pub(super) fn transfer(&mut self, now: u64, asset: &str, amount: Decimal) -> Outcome {
        let (coin, _) = self.coins().find(|(coin, _)| *coin == asset).ok_or("there is no such coin")?;
        let funds = self.funds(0, coin);
        self.transfers.leave(&self.backend.floor, coin, funds, amount)?;
        self.funds_moved.insert(0);
        self.report_wallets(now);
        Ok(())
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

    /// `GET /v5/account/wallet-balance`. A coin with no balance is listed only if it is asked for by name.
    pub(super) fn wallet_balance(&self, owner: usize, request: &Request) -> Value {
        let asked = request.query("coin");
        let is_listed = |coin: &str, funds: &Funds| match &asked {
            Some(asked) => asked.split(',').any(|name| name == coin),
            None => !funds.net.is_zero() || !funds.unrealised.is_zero(),
        };
        json!({"list": [self.wallet_row(owner, is_listed).value()]})
    }

    /// The totals are in dollars, and cover the coins that are not listed too.
    fn wallet_row(&self, owner: usize, is_listed: impl Fn(&str, &Funds) -> bool) -> Row {
        let mode = self.settings.margin_mode(owner);
        let mut coins = Vec::new();
        let [mut balance, mut unrealised, mut margin, mut locked] = [Decimal::ZERO; 4];
        for (coin, price) in self.coins() {
            let funds = self.funds(owner, coin);
            balance += funds.net * price;
            unrealised += funds.unrealised * price;
            margin += (funds.order_margin + funds.position_margin) * price;
            locked += funds.locked * price;
            if is_listed(coin, &funds) {
                coins.push(coin_row(coin, funds, price, mode));
            }
        }
        let equity = (balance + unrealised).normalize();
        let available = (equity - margin - locked).max(Decimal::ZERO).normalize();
        Row::new()
            .text("accountType", "UNIFIED")
            .text("totalEquity", equity)
            .text("totalWalletBalance", balance.normalize())
            .text("totalMarginBalance", equity)
            .text_or("totalAvailableBalance", (mode != ISOLATED).then_some(available), EMPTY)
            .text("totalPerpUPL", unrealised.normalize())
            .text("totalInitialMargin", margin.normalize())
            .text("totalInitialMarginByMp", margin.normalize())
            .each(&["accountIMRate", "accountIMRateByMp", "accountMMRate", "accountMMRateByMp", "accountLTV"], ZERO)
            .each(&["totalMaintenanceMargin", "totalMaintenanceMarginByMp"], ZERO)
            .json("coin", format_args!("[{}]", coins.join(",")))
    }

    /// Pushes the wallet of each account whose orders have changed.
    pub(super) fn report_wallets(&mut self, now: u64) {
        for owner in std::mem::take(&mut self.funds_moved) {
            let row = self.wallet_row(owner, |_, _| true);
            self.push_private(now, &Notice { owner, topic: "wallet", category: "spot", row });
        }
    }
}

fn coin_row(coin: &str, funds: Funds, price: Decimal, mode: &str) -> String {
    let equity = funds.net + funds.unrealised;
    let margin = |amount: Decimal| (mode != PORTFOLIO).then(|| amount.normalize());
    Row::new()
        .text("coin", coin)
        .text("walletBalance", funds.total())
        .text("equity", equity.normalize())
        .text("unrealisedPnl", funds.unrealised.normalize())
        .text("usdValue", (equity * price).normalize())
        .text("locked", funds.locked.normalize())
        .text_or("totalOrderIM", margin(funds.order_margin), EMPTY)
        .text_or("totalPositionIM", margin(funds.position_margin), EMPTY)
        .text("borrowAmount", funds.borrowed())
        .text("spotBorrow", funds.borrowed())
        .each(&["bonus", "accruedInterest", "spotHedgingQty", "totalPositionMM", "cumRealisedPnl"], ZERO)
        .text("colRes", 0)
        .each(&["availableToBorrow", "availableToWithdraw"], EMPTY)
        .each(&["marginCollateral", "collateralSwitch"], "true")
        .to_string()
}
