//! What Bybit tells of a key, an account, its fees and its positions.

use std::time::{Duration, UNIX_EPOCH};

use ordergate_sim::exchange::{Request, with};
use ordergate_sim::floor::fee_rate;
use serde_json::{Value, json};

use super::market::product;
use super::paging::{DAY, cursor, page};
use super::rows::Via;
use super::{BAD_PARAMS, Bybit, FIRST_UID, Refusal};

/// How long a key lasts that is bound to no IP address.
const KEY_LIFE: u64 = 90 * DAY;

fn datetime(ms: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(ms)).to_string()
}

impl Bybit {
    fn vip_level(&self) -> String {
        match self.options.tier.as_deref().unwrap_or("default") {
            "default" => "No VIP".into(),
            "supreme" => "VIP-Supreme".into(),
            tier => tier.replace("vip", "VIP-").replace("pro", "PRO-"),
        }
    }

    pub(super) fn key_info(&self, now: u64, owner: usize, key: &str) -> Value {
        let expires = self.started + KEY_LIFE;
        let permissions = json!({
            "ContractTrade": ["Order", "Position"], "Spot": ["SpotTrade"], "Options": ["OptionsTrade"],
            "Derivatives": ["DerivativesTrade"], "Wallet": [], "Exchange": [], "Earn": [], "BlockTrade": [],
            "Affiliate": [], "CopyTrading": [], "NFT": [], "FiatP2P": [], "FiatBitPay": [], "FiatConvertBroker": [],
            "BitCard": [], "ByXPost": [],
        });
        json!({
            "id": (9000 + owner).to_string(), "note": "simulator", "apiKey": key, "secret": "", "type": 1, "readOnly": 0,
            "permissions": permissions, "ips": ["*"], "createdAt": datetime(self.started),
            "expiredAt": datetime(expires), "deadlineDay": expires.saturating_sub(now) / DAY, "rsaPublicKey": "",
            "userID": FIRST_UID + owner, "isMaster": owner == 0,
            "parentUid": if owner == 0 { 0 } else { FIRST_UID }.to_string(), "unified": 0, "uta": 1,
            "vipLevel": self.vip_level(), "mktMakerLevel": "0", "inviterID": 0, "affiliateID": 0,
            "kycLevel": "LEVEL_1", "kycRegion": "",
        })
    }

    /// Bybit has retired the last three members, which stay as they are even with DCP on.
    pub(super) fn account_info(&self, owner: usize) -> Value {
        json!({
            "unifiedMarginStatus": 5, "marginMode": self.settings.margin_mode(owner), "isMasterTrader": false,
            "spotHedgingStatus": "OFF", "updatedTime": self.started.to_string(),
            "dcpStatus": "OFF", "timeWindow": 0, "smpGroup": 0,
        })
    }

    /// Options are charged by base coin. Futures do not repeat the category.
    pub(super) fn fee_rates(&self, request: &Request) -> Result<Value, Refusal> {
        let row = |market: usize| {
            let mut row =
                json!({"symbol": self.symbol(market), "takerFeeRate": fee_rate(false), "makerFeeRate": fee_rate(true)});
            if self.category(market) == "option" {
                (row["symbol"], row["baseCoin"]) = ("".into(), self.coin(market).into());
            }
            row
        };
        let rows: Vec<_> = self.markets(|name| request.query(name), false)?.into_iter().map(row).collect();
        let category = request.query("category").filter(|category| product(category) != 0);
        Ok(with(json!({"list": rows}), json!({"category": category})))
    }

    /// Flat positions are shown only for a symbol that is asked for by name.
    pub(super) fn positions(&self, owner: usize, request: &Request) -> Result<Value, Refusal> {
        let category = request.query("category");
        if category.as_deref() == Some("spot") {
            return Err(BAD_PARAMS);
        }
        let by_name = request.query("symbol").is_some();
        let markets = self.markets(|name| request.query(name), true)?;
        let all = markets.into_iter().flat_map(|market| self.legs(owner, market).iter().map(move |leg| (market, *leg)));
        let is_shown =
            |(market, leg): &(usize, u8)| by_name || !self.backend.floor.holding(owner, *market, *leg).qty.is_zero();
        // A page runs from high numbers to low ones.
        let number = |(market, leg): (usize, u8)| u64::from(u32::MAX) - (market as u64 * 3 + u64::from(leg));
        let shown: Vec<_> = all.filter(is_shown).map(|position| (number(position), position)).collect();
        let row = |(market, leg)| self.position_row(owner, market, leg, Via::Rest);
        let mut page = page(request, (20, 200), shown.iter().copied(), row)?;
        if shown.last().is_some_and(|(last, _)| page["nextPageCursor"] == cursor(*last)) {
            page["nextPageCursor"] = "".into();
        }
        Ok(page)
    }
}
