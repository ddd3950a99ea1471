//! The account's balances and positions, and the tick that values them.

use ordergate_sim::faults::Outcome;
use ordergate_sim::floor::Order;
use ordergate_sim::funds::{Funds, resting};
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::queries::is_perpetual;
use super::rows::{ASSETS, asset_id, coins, datetime, dollars, side};
use super::{ACCOUNT, Bullish};

impl Bullish {
    /// Fees are in USDC, where a maker pays none and gets a basis point back.
    fn funds(&self, asset: &str) -> Funds {
        let floor = &self.backend.floor;
        let mut funds = Funds::opening(asset);
        funds.net += self.transfers.total(0, asset);
        for (index, market) in floor.markets.iter().enumerate() {
            let held = floor.holding(0, index, 0);
            if asset == "USDC" {
                funds.net += held.maker_volume * Decimal::new(1, 4) - held.taker_fees;
            }
            if asset == "USDC" && is_perpetual(market) {
                funds.net += held.realised;
            } else if asset == "USDC" {
                funds.net -= held.spent;
                funds.locked += resting(floor, 0, index, true).1;
            } else if market.name.starts_with(asset) && !is_perpetual(market) {
                funds.net += held.qty;
                funds.locked += resting(floor, 0, index, false).0;
            }
        }
        funds
    }

    /// Whether a spot order needs more than is available, and may not borrow. An amended one has what `old` locks.
    pub(super) fn lacks_funds(&self, order: &Order, old: Option<&Order>) -> bool {
        let market = &self.backend.floor.markets[order.market];
        if is_perpetual(market) || order.extra["allowBorrow"] == true {
            return false;
        }
        let asset = if order.buy { "USDC" } else { &market.name[..3] };
        let cost = |order: &Order| if order.buy { order.size * order.reach.unwrap_or(market.mid) } else { order.size };
        let needed = cost(order) - old.map(cost).unwrap_or_default();
        needed > Decimal::ZERO && needed > self.funds(asset).available()
    }

    /// Leaves the account with `amount` of an asset.
    pub(super) fn transfer(&mut self, now: u64, asset: &str, amount: Decimal) -> Outcome {
        let asset = ASSETS.into_iter().find(|known| *known == asset).ok_or("there is no such coin")?;
        let funds = self.funds(asset);
        self.transfers.leave(&self.backend.floor, asset, funds, amount)?;
        self.funds_moved = true;
        self.report_balances(now);
        Ok(())
    }

    pub(super) fn balance_rows(&self, now: u64) -> Vec<Value> {
        let row = |asset: &&str| {
            let funds = self.funds(asset);
            json!({
                "tradingAccountId": ACCOUNT, "assetId": asset_id(asset), "assetSymbol": asset,
                "availableQuantity": coins(funds.available()), "lockedQuantity": coins(funds.total() - funds.available()),
                "borrowedQuantity": coins(funds.borrowed()), "loanedQuantity": coins(Decimal::ZERO),
                "updatedAtDatetime": datetime(now), "updatedAtTimestamp": now.to_string(),
            })
        };
        ASSETS.iter().map(row).collect()
    }

    pub(super) fn position_row(&self, index: usize) -> Value {
        let market = &self.backend.floor.markets[index];
        let held = self.backend.floor.holding(0, index, 0);
        let size = held.qty.abs();
        let pnl = dollars(held.unrealised(market.mid));
        json!({
            "tradingAccountId": ACCOUNT, "symbol": market.name, "side": side(held.qty.is_sign_positive()),
            "quantity": coins(size), "notional": dollars(size * market.mid),
            "entryNotional": dollars(size * held.entry), "mtmPnl": pnl, "reportedMtmPnl": pnl,
            "reportedFundingPnl": "0.0000", "realizedPnl": dollars(held.realised), "settlementAssetSymbol": "USDC",
            "createdAtDatetime": datetime(held.opened), "createdAtTimestamp": held.opened.to_string(),
            "updatedAtDatetime": datetime(held.updated), "updatedAtTimestamp": held.updated.to_string(),
        })
    }

    /// Flat markets are left out.
    pub(super) fn position_rows(&self) -> Value {
        let floor = &self.backend.floor;
        let held = floor.held_markets().filter(|market| is_perpetual(&floor.markets[*market]));
        held.map(|market| self.position_row(market)).collect()
    }

    pub(super) fn tick_frame(&self, now: u64, index: usize, kind: &str) -> Value {
        let market = &self.backend.floor.markets[index];
        let mut data = json!({
            "symbol": market.name, "last": dollars(market.mid), "bestBid": dollars(market.rung(true, 1)),
            "bestAsk": dollars(market.rung(false, 1)), "createdAtDatetime": datetime(now),
            "createdAtTimestamp": now.to_string(), "publishedAtTimestamp": now.to_string(),
        });
        if is_perpetual(market) {
            // The rate is in percent an hour.
            (data["markPrice"], data["fundingRate"]) = (dollars(market.mid).into(), "0.001200".into());
        }
        json!({"type": kind, "dataType": "V1TATickerResponse", "data": data})
    }
}
