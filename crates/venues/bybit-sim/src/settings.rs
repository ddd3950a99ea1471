//! What an account can set: its position modes, its margin mode and its leverage.

use std::collections::BTreeMap;

use ordergate_sim::exchange::{decimal, text};
use ordergate_sim::faults::Outcome;
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::market::{product, unlisted};
use super::{BAD_PARAMS, Bybit, Refusal};

pub(super) const MAX_LEVERAGE: i64 = 50;
const FIRST_LEVERAGE: i64 = 5;
pub(super) const ISOLATED: &str = "ISOLATED_MARGIN";
const CROSS: &str = "REGULAR_MARGIN";
pub(super) const PORTFOLIO: &str = "PORTFOLIO_MARGIN";

#[derive(Default)]
pub(super) struct Settings {
    /// Whether USDT perpetuals are in hedge mode where an account has not chosen.
    hedged: bool,
    /// By account and market.
    hedge_choices: BTreeMap<(usize, usize), bool>,
    /// By account and market: for buying, and for selling.
    leverages: BTreeMap<(usize, usize), (Decimal, Decimal)>,
    margin_modes: BTreeMap<usize, &'static str>,
}

impl Settings {
    fn is_hedged(&self, owner: usize, market: usize) -> bool {
        self.hedge_choices.get(&(owner, market)).copied().unwrap_or(self.hedged)
    }

    pub fn margin_mode(&self, owner: usize) -> &'static str {
        self.margin_modes.get(&owner).unwrap_or(&CROSS)
    }

    /// The two sides differ only in hedge mode.
    pub fn leverage(&self, owner: usize, market: usize, buy: bool) -> Decimal {
        let sides = self.leverages.get(&(owner, market));
        sides.map_or(FIRST_LEVERAGE.into(), |(buying, selling)| if buy { *buying } else { *selling })
    }
}

impl Bybit {
    /// The values of `positionIdx` in a market. Only USDT perpetuals have a hedge mode.
    pub(super) fn legs(&self, owner: usize, market: usize) -> &'static [u8] {
        if self.category(market) == "linear" && self.settings.is_hedged(owner, market) { &[1, 2] } else { &[0] }
    }

    /// The position that a futures request names, which must fit the mode.
    pub(super) fn leg(&self, owner: usize, market: usize, request: &Value) -> Result<u8, Refusal> {
        let asked = text(&request["positionIdx"]);
        let leg = if asked.is_empty() { Some(0) } else { asked.parse().ok() };
        leg.filter(|leg| self.legs(owner, market).contains(leg)).ok_or((10001, "position idx not match position mode"))
    }

    /// Sets the mode of every account's USDT perpetuals.
    pub(super) fn hedge_all(&mut self, hedged: bool) -> Outcome {
        let floor = &self.backend.floor;
        let mut in_use = floor.open().map(|order| (order.owner, order.market)).chain(floor.held());
        if in_use.any(|(owner, market)| {
            self.category(market) == "linear" && self.settings.is_hedged(owner, market) != hedged
        }) {
            return Err("Bybit changes the mode only while linear markets have no position and no open order");
        }
        self.settings.hedged = hedged;
        self.settings.hedge_choices.clear();
        Ok(())
    }

    /// `POST /v5/position/switch-mode`. By coin it is a batch, which passes over the symbols that it cannot change.
    pub(super) fn switch_mode(&mut self, owner: usize, body: &Value) -> Result<Value, Refusal> {
        let hedged = match &*text(&body["mode"]) {
            "0" => false,
            "3" => true,
            _ => return Err(BAD_PARAMS),
        };
        let category = text(&body["category"]);
        let symbol = text(&body["symbol"]);
        let coin = text(&body["coin"]);
        if product(&category) != 0 {
            return Err(BAD_PARAMS);
        }
        if !symbol.is_empty() {
            let market = self.find(&category, &symbol).ok_or(unlisted(&category))?;
            return self.switch_market(owner, market, hedged).map(|()| json!({}));
        }
        let settles = |market: &usize| self.category(*market) == category && self.settle_coin(*market) == coin;
        let markets: Vec<_> = (0..self.backend.floor.markets.len()).filter(settles).collect();
        if markets.is_empty() {
            return Err(BAD_PARAMS);
        }
        for market in markets {
            let _ = self.switch_market(owner, market, hedged);
        }
        Ok(json!({}))
    }

    fn switch_market(&mut self, owner: usize, market: usize, hedged: bool) -> Result<(), Refusal> {
        let floor = &self.backend.floor;
        if hedged == (self.legs(owner, market).len() == 2) {
            return Err((110025, "Position mode is not modified"));
        } else if self.category(market) != "linear" {
            return Err((110029, "Hedge mode is not supported for this symbol."));
        } else if floor.held().any(|held| held == (owner, market)) {
            return Err((110024, "You have an existing position, so the position mode cannot be switched."));
        } else if floor.open().any(|order| (order.owner, order.market) == (owner, market)) {
            return Err((110028, "You have existing open orders, so the position mode cannot be switched."));
        }
        self.settings.hedge_choices.insert((owner, market), hedged);
        self.settings.leverages.entry((owner, market)).and_modify(|(buying, selling)| *selling = *buying);
        Ok(())
    }

    /// `POST /v5/account/set-margin-mode`. Only isolated margin allows the two sides different leverages.
    pub(super) fn set_margin_mode(&mut self, owner: usize, body: &Value) -> Result<Value, Refusal> {
        let mode = [ISOLATED, CROSS, PORTFOLIO].into_iter().find(|mode| body["setMarginMode"] == *mode);
        let mode = mode.ok_or(BAD_PARAMS)?;
        let mut leverages = self.settings.leverages.iter();
        if mode != ISOLATED && leverages.any(|((of, _), (buying, selling))| *of == owner && buying != selling) {
            return Err((110073, "Set margin mode failed"));
        }
        self.settings.margin_modes.insert(owner, mode);
        Ok(json!({"reasons": []}))
    }

    /// `POST /v5/position/set-leverage`.
    pub(super) fn set_leverage(&mut self, now: u64, owner: usize, body: &Value) -> Result<Value, Refusal> {
        let category = text(&body["category"]);
        if product(&category) != 0 {
            return Err(BAD_PARAMS);
        }
        let market = self.find(&category, &text(&body["symbol"])).ok_or(unlisted(&category))?;
        let read = |name: &str| {
            decimal(&body[name]).filter(|leverage| *leverage >= Decimal::ONE && leverage.scale() <= 2).ok_or(BAD_PARAMS)
        };
        let buying = read("buyLeverage")?;
        let selling = read("sellLeverage")?;
        let mode = self.settings.margin_mode(owner);
        let legs = self.legs(owner, market);
        if mode == PORTFOLIO {
            return Err((110038, "You are not allowed to change leverage due to portfolio margin mode."));
        } else if buying.max(selling) > MAX_LEVERAGE.into() {
            return Err((110013, "Cannot set leverage due to risk limit level."));
        } else if buying != selling && (mode != ISOLATED || legs.len() == 1) {
            return Err((10001, "buy leverage must equal sell leverage"));
        } else if [buying, selling] == [true, false].map(|buy| self.settings.leverage(owner, market, buy)) {
            return Err((110043, "leverage not modified"));
        }
        self.settings.leverages.insert((owner, market), (buying, selling));
        for leg in legs {
            self.report_position(now, (owner, market, *leg));
        }
        self.funds_moved.insert(owner);
        Ok(json!({}))
    }
}
