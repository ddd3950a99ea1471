//! The rows of instruments and tickers.

use ordergate_sim::exchange::with;
use ordergate_sim::row::Row;
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::Bybit;
use super::market::{MAX_LIMIT_QTY, MAX_MARKET_QTY, product};
use super::settings::MAX_LEVERAGE;

const HOUR: u64 = 3_600_000;
pub(super) const FUNDING_EVERY: u64 = 8 * HOUR;
pub(super) const FUNDING_RATE: &str = "0.0001";
pub(super) const LAUNCHED: u64 = 1_600_000_000_000;
/// When `ETH-25DEC37-3000-C` expires.
const DELIVERY: &str = "2145340800000";
/// The greeks of one contract of it.
const DELTA: Decimal = Decimal::from_parts(4, 0, 0, false, 1);
const GAMMA: Decimal = Decimal::from_parts(2, 0, 0, false, 4);
const VEGA: Decimal = Decimal::from_parts(9, 0, 0, false, 0);
const THETA: Decimal = Decimal::from_parts(3, 0, 0, true, 1);

impl Bybit {
    /// A row of the topic `greeks`. A coin has only one option here.
    pub(super) fn greeks_row(&self, owner: usize, option: usize) -> Row {
        let total = |greek: Decimal| (greek * self.backend.floor.position(owner, option)).normalize();
        Row::new()
            .text("baseCoin", self.coin(option))
            .text("totalDelta", total(DELTA))
            .text("totalGamma", total(GAMMA))
            .text("totalVega", total(VEGA))
            .text("totalTheta", total(THETA))
    }

    fn is_premarket(&self, market: usize) -> bool {
        self.coin(market) == "PRE"
    }

    pub(super) fn market_status(&self, market: usize) -> &'static str {
        if self.backend.floor.markets[market].closed {
            "Closed"
        } else if self.is_premarket(market) {
            "PreLaunch"
        } else {
            "Trading"
        }
    }

    pub(super) fn instrument(&self, index: usize) -> Value {
        let market = &self.backend.floor.markets[index];
        let category = self.category(index);
        let coin = self.coin(index);
        let common = json!({
            "symbol": self.symbol(index), "symbolId": index + 1, "status": self.market_status(index), "baseCoin": coin,
            "quoteCoin": if category == "inverse" { "USD" } else { "USDT" },
        });
        let most = MAX_LIMIT_QTY.to_string();
        let most_at_market = MAX_MARKET_QTY.to_string();
        let prices = json!({"minPrice": market.tick, "maxPrice": "1000000", "tickSize": market.tick});
        let band = json!({"priceLimitRatioX": "0.01", "priceLimitRatioY": "0.02"});
        let launched = market.listed_at.max(LAUNCHED).to_string();
        match category {
            "spot" => {
                let sizes = json!({
                    "basePrecision": market.lot, "quotePrecision": "0.000001", "minOrderQty": market.lot,
                    "maxOrderQty": most, "minOrderAmt": "5", "maxOrderAmt": "8000000", "maxLimitOrderQty": most,
                    "maxMarketOrderQty": most_at_market, "postOnlyMaxLimitOrderSize": (MAX_LIMIT_QTY * 5).to_string(),
                });
                let more = json!({
                    "symbolType": if coin == "ADV" { "adventure" } else { "" }, "innovation": "0", "stTag": "0",
                    "marginTrading": "none", "priceFilter": {"tickSize": market.tick}, "lotSizeFilter": sizes,
                    "riskParameters": band,
                });
                with(common, more)
            }
            "option" => {
                let more = json!({
                    "settleCoin": "USDT", "optionsType": "Call", "launchTime": launched, "deliveryTime": DELIVERY,
                    "deliveryFeeRate": "0.00015", "displayName": self.symbol(index), "priceFilter": prices,
                    "lotSizeFilter": {"minOrderQty": market.lot, "qtyStep": market.lot, "maxOrderQty": most},
                });
                with(common, more)
            }
            _ => {
                let sizes = json!({
                    "minOrderQty": market.lot, "qtyStep": market.lot, "maxOrderQty": most, "postOnlyMaxOrderQty": most,
                    "maxMktOrderQty": most_at_market, "minNotionalValue": "5",
                });
                let more = json!({
                    "contractType": if category == "linear" { "LinearPerpetual" } else { "InversePerpetual" },
                    "settleCoin": self.settle_coin(index), "symbolType": "", "displayName": "", "launchTime": launched,
                    "deliveryTime": "0", "deliveryFeeRate": "", "priceScale": market.tick.scale().to_string(),
                    "leverageFilter": {
                        "minLeverage": "1", "maxLeverage": format!("{MAX_LEVERAGE}.00"),
                        "leverageStep": "0.01",
                    },
                    "priceFilter": prices, "lotSizeFilter": sizes, "riskParameters": band, "unifiedMarginTrade": true,
                    "fundingInterval": 480, "upperFundingRate": "0.005", "lowerFundingRate": "-0.005",
                    "copyTrading": "none", "isPreListing": self.is_premarket(index),
                });
                let mut row = with(common, more);
                row["preListingInfo"] = self.is_premarket(index).then(pre_listing_info).into();
                row
            }
        }
    }

    /// On the stream, a spot ticker has no bid or ask, and an option's have other names than in REST.
    pub(super) fn stream_ticker(&self, now: u64, market: usize) -> Value {
        let mut ticker = self.ticker(now, market);
        let category = self.category(market);
        if let Some(members) = ticker.as_object_mut()
            && matches!(category, "spot" | "option")
        {
            for name in ["bid1Price", "bid1Size", "bid1Iv", "ask1Price", "ask1Size", "ask1Iv"] {
                if let Some(value) = members.remove(name)
                    && category == "option"
                {
                    members.insert(name.replace('1', ""), value);
                }
            }
        }
        if product(category) == 0 {
            ticker["tickDirection"] = "ZeroPlusTick".into();
        }
        ticker
    }

    pub(super) fn ticker(&self, now: u64, index: usize) -> Value {
        let market = &self.backend.floor.markets[index];
        let mid = market.mid.normalize();
        let home = market.home;
        let range = market.tick * Decimal::from(55);
        let change = ((mid - home) / home).round_dp(6).normalize();
        // No two markets have the same volume, so that a client can rank them.
        let volume = Decimal::from(1000 - index);
        let turnover = home * volume;
        let [(bid, bid_size), (ask, ask_size)] = [true, false].map(|buy| self.best(index, buy));
        let common = json!({
            "symbol": self.symbol(index), "lastPrice": mid, "bid1Price": bid, "bid1Size": bid_size,
            "ask1Price": ask, "ask1Size": ask_size, "highPrice24h": home + range,
            "lowPrice24h": home - range, "volume24h": volume, "turnover24h": turnover,
        });
        let more = match self.category(index) {
            "spot" => json!({"prevPrice24h": home, "price24hPcnt": change, "usdIndexPrice": mid}),
            "option" => json!({
                "markPrice": mid, "indexPrice": "2500", "underlyingPrice": "2500", "bid1Iv": "0.59", "ask1Iv": "0.61",
                "markIv": "0.6", "delta": DELTA, "gamma": GAMMA, "vega": VEGA, "theta": THETA, "change24h": change,
                "openInterest": "1000", "totalVolume": volume, "totalTurnover": turnover, "predictedDeliveryPrice": "0",
            }),
            _ => json!({
                "markPrice": mid, "indexPrice": mid, "prevPrice24h": home, "prevPrice1h": home, "price24hPcnt": change,
                "openInterest": volume, "openInterestValue": turnover, "fundingRate": FUNDING_RATE, "fundingCap": "0.005",
                "fundingIntervalHour": "8", "nextFundingTime": (now + 1).next_multiple_of(FUNDING_EVERY).to_string(),
                "deliveryTime": "0", "deliveryFeeRate": "", "predictedDeliveryPrice": "", "basis": "", "basisRate": "",
                "basisRateYear": "", "preOpenPrice": "", "preQty": "",
                "curPreListingPhase": if self.is_premarket(index) { "ContinuousTrading" } else { "" },
            }),
        };
        with(common, more)
    }
}

/// The auction is over, so the market trades like any other.
fn pre_listing_info() -> Value {
    let hour = |count: u64| (LAUNCHED + count * HOUR).to_string();
    json!({
        "curAuctionPhase": "ContinuousTrading",
        "phases": [
            {"phase": "CallAuction", "startTime": hour(0), "endTime": hour(1)},
            {"phase": "CallAuctionNoCancel", "startTime": hour(1), "endTime": hour(2)},
            {"phase": "CrossMatching", "startTime": hour(2), "endTime": hour(3)},
            {"phase": "ContinuousTrading", "startTime": hour(3), "endTime": ""},
        ],
        "auctionFeeInfo": {"auctionFeeRate": "0", "takerFeeRate": "0.0005", "makerFeeRate": "0.0002"},
    })
}
