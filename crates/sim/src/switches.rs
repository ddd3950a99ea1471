//! The `POST /sim/...` calls and the start-up flags that bring about faults. They check what a user wrote, and then
//! call the venue's `FaultHooks`.

use rust_decimal::Decimal;
use serde_json::Value;

use super::exchange::{Exchange, Request};
use super::faults::Forced;
use super::features::Feature;
use super::floor::Floor;
use super::{Model, Models, Options};

/// Each switch, and the parameters that it takes.
const SWITCHES: [(&str, &[&str]); 15] = [
    ("delist", &["market", "undo"]),
    ("disable", &["market", "undo"]),
    ("liquidate", &["market", "qty", "cause"]),
    ("expire", &["market"]),
    ("trade", &["market", "side", "qty", "position"]),
    ("balance", &["asset", "to"]),
    ("price", &["market", "to"]),
    ("limit", &["to", "undo"]),
    ("cap", &["to", "undo"]),
    ("expired-key", &["undo"]),
    ("region-block", &["undo"]),
    ("hedge", &["undo"]),
    ("order", &["market", "side", "price", "qty", "undo"]),
    ("tpsl", &["market", "trigger", "qty", "undo"]),
    ("key", &["key", "secret", "keep-old", "revoke", "undo"]),
];
/// The parameters that take no value.
const FLAGS: [&str; 2] = ["undo", "keep-old"];
/// The largest price, quantity, limit or cap.
const MOST: u64 = 100_000_000;

pub fn names() -> impl Iterator<Item = &'static str> {
    SWITCHES.into_iter().map(|(name, _)| name)
}

/// Puts a new venue into the state that the flags ask for.
pub fn apply_flags(model: &Model, options: &Options, venue: &mut dyn Exchange, now: u64) -> Result<(), String> {
    for name in &options.delist {
        let market = find_market(&venue.backend().floor, name).map_err(|why| format!("--delist: {why}"))?;
        venue.set_market_listed(now, market, false);
    }
    for name in &options.disable {
        let market = find_market(&venue.backend().floor, name).map_err(|why| format!("--disable: {why}"))?;
        venue.set_market_closed(now, market, true);
    }
    if options.hedge {
        Feature::HedgeMode.require(model, options.models).map_err(|why| format!("--hedge: {why}"))?;
        venue.set_hedge_mode(true).map_err(|why| format!("--hedge: {why}"))?;
    }
    if options.expired_key {
        venue.set_key_expired(true).map_err(|why| format!("--expired-key: {why}"))?;
    }
    if options.region_block {
        Feature::RegionBlock.require(model, options.models).map_err(|why| format!("--region-block: {why}"))?;
        venue.set_region_blocked(true).map_err(|why| format!("--region-block: {why}"))?;
    }
    Ok(())
}

fn find_market(floor: &Floor, name: &str) -> Result<usize, String> {
    floor.market(name).ok_or_else(|| {
        let known: Vec<_> = floor.markets.iter().map(|market| market.name).collect();
        format!("there is no market `{name}`; the markets are {}", known.join(", "))
    })
}

/// A call's parameters, from its query and from a form in its body.
struct Params(Vec<(String, String)>);

impl Params {
    fn read(request: &Request, known: &[&str]) -> Result<Params, String> {
        let mut params = Params(Vec::new());
        for form in [&request.raw_query, &request.body] {
            for (name, value) in url::form_urlencoded::parse(form.as_bytes()).into_owned() {
                if !known.contains(&name.as_str()) {
                    return Err(format!("unknown parameter `{name}`; this call takes {}", known.join(", ")));
                }
                if params.has(&name) {
                    return Err(format!("`{name}` is given twice"));
                }
                if FLAGS.contains(&name.as_str()) && !value.is_empty() {
                    return Err(format!("`{name}` takes no value"));
                }
                params.0.push((name, value));
            }
        }
        Ok(params)
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// Whether the parameter is given, which it may be only without any other.
    fn alone(&self, name: &str) -> Result<bool, String> {
        if self.has(name) && self.0.len() > 1 {
            return Err(format!("`{name}` takes no other parameter here"));
        }
        Ok(self.has(name))
    }

    fn text(&self, name: &str) -> Result<&str, String> {
        self.get(name).filter(|value| !value.is_empty()).ok_or_else(|| format!("`{name}` is missing"))
    }

    fn whole(&self, name: &str, least: u64) -> Result<u64, String> {
        let number = self.text(name)?.parse().ok().filter(|number| (least..=MOST).contains(number));
        number.ok_or_else(|| format!("`{name}` must be a whole number from {least} to {MOST}"))
    }

    fn amount(&self, name: &str, step: Decimal) -> Result<Decimal, String> {
        match Decimal::from_str_exact(self.text(name)?) {
            Ok(amount) if (step..=MOST.into()).contains(&amount) && (amount % step).is_zero() => Ok(amount.normalize()),
            _ => Err(format!("`{name}` must be a multiple of {step}, above 0 and at most {MOST}")),
        }
    }

    fn balance(&self, name: &str) -> Result<Decimal, String> {
        let amount = Decimal::from_str_exact(self.text(name)?).ok().map(|amount| amount.normalize());
        let amount = amount.filter(|amount| (Decimal::ZERO..=MOST.into()).contains(amount) && amount.scale() <= 8);
        amount.ok_or_else(|| format!("`{name}` must be from 0 to {MOST}, with at most 8 decimals"))
    }

    fn buys(&self) -> Result<bool, String> {
        match self.text("side")? {
            "buy" => Ok(true),
            "sell" => Ok(false),
            _ => Err("`side` must be buy or sell".into()),
        }
    }

    fn market(&self, floor: &Floor) -> Result<usize, String> {
        find_market(floor, self.text("market")?)
    }

    /// With its tick and its lot.
    fn trading_market(&self, floor: &Floor) -> Result<(usize, Decimal, Decimal), String> {
        let number = self.market(floor)?;
        let market = &floor.markets[number];
        if !market.trades() {
            return Err(format!("{} is delisted or disabled", market.name));
        }
        Ok((number, market.tick, market.lot))
    }
}

/// Remembers the orders that the switches have placed, for `undo`.
pub struct Switches {
    model: &'static Model,
    models: Models,
    orders: Vec<u64>,
    tpsls: Vec<u64>,
}

impl Switches {
    pub fn new(model: &'static Model, models: Models) -> Switches {
        Switches { model, models, orders: Vec::new(), tpsls: Vec::new() }
    }

    /// What `GET /sim/orders` gives.
    pub fn list_orders(&self, venue: &dyn Exchange) -> Result<Vec<Value>, String> {
        venue.orders().ok_or_else(|| Feature::OrderList.refusal(self.models))
    }

    fn require(&self, feature: Feature) -> Result<(), String> {
        feature.require(self.model, self.models)
    }

    /// A call that is refused changes nothing.
    pub fn call(&mut self, venue: &mut dyn Exchange, now: u64, name: &str, request: &Request) -> Result<(), String> {
        let (_, known) = SWITCHES.iter().find(|(switch, _)| *switch == name).ok_or("there is no such switch")?;
        let params = Params::read(request, known)?;
        let on = !params.has("undo");
        match name {
            "delist" => {
                let market = params.market(&venue.backend().floor)?;
                venue.set_market_listed(now, market, !on);
            }
            "disable" => {
                let market = params.market(&venue.backend().floor)?;
                venue.set_market_closed(now, market, on);
            }
            "liquidate" => liquidate(venue, now, &params)?,
            "expire" => {
                let market = params.market(&venue.backend().floor)?;
                self.require(Feature::ExpiringContracts)?;
                venue.expire_market(now, market)?;
            }
            "trade" => trade(venue, now, &params)?,
            "balance" => {
                self.require(Feature::SpotCoins)?;
                venue.set_balance(now, params.text("asset")?, params.balance("to")?)?;
            }
            "price" => move_price(venue, now, &params)?,
            "limit" if params.alone("undo")? => venue.set_limit(None),
            "limit" => venue.set_limit(Some(params.whole("to", 1)?)),
            "cap" if params.alone("undo")? => venue.restore_cap(),
            "cap" => venue.set_cap(params.whole("to", 0)? as usize),
            "expired-key" => venue.set_key_expired(on)?,
            "region-block" => {
                self.require(Feature::RegionBlock)?;
                venue.set_region_blocked(on)?;
            }
            "hedge" => {
                self.require(Feature::HedgeMode)?;
                venue.set_hedge_mode(on)?;
            }
            "order" if params.alone("undo")? => cancel(venue, now, &mut self.orders),
            "order" => self.orders.push(place_order(venue, now, &params)?),
            "tpsl" if params.alone("undo")? => cancel(venue, now, &mut self.tpsls),
            "tpsl" => {
                self.require(Feature::TpslOrders)?;
                self.tpsls.push(place_tpsl(venue, now, &params)?);
            }
            _ => change_key(venue, &params)?,
        }
        Ok(())
    }
}

fn liquidate(venue: &mut dyn Exchange, now: u64, params: &Params) -> Result<(), String> {
    let floor = &venue.backend().floor;
    let (market, _, lot) = params.trading_market(floor)?;
    let qty = if params.has("qty") { params.amount("qty", lot)? } else { Decimal::MAX };
    let word = params.get("cause").unwrap_or("liquidation");
    let cause = match word {
        "liquidation" => Forced::Liquidation,
        "ladder" => Forced::Ladder,
        "adl" => Forced::Adl,
        "stop" => Forced::Stop,
        _ => return Err("`cause` must be liquidation, ladder, adl or stop".into()),
    };
    let name = floor.markets[market].name;
    if (0..=2).all(|leg| floor.holding(0, market, leg).qty.is_zero()) {
        return Err(format!("the account has no position in {name}"));
    }
    match venue.force_fill(now, market, qty, cause) {
        Some(_) => Ok(()),
        None => Err(format!("this venue closes no position in {name} for the cause `{word}`")),
    }
}

fn move_price(venue: &mut dyn Exchange, now: u64, params: &Params) -> Result<(), String> {
    let (market, tick, _) = params.trading_market(&venue.backend().floor)?;
    let price = params.amount("to", tick)?;
    let least = tick * Decimal::from(200);
    if price < least {
        return Err(format!("`to` must be at least {}, to leave room for the bids", least.normalize()));
    }
    venue.move_price(now, market, price);
    Ok(())
}

fn place_order(venue: &mut dyn Exchange, now: u64, params: &Params) -> Result<u64, String> {
    let (market, tick, lot) = params.trading_market(&venue.backend().floor)?;
    let buy = params.buys()?;
    Ok(venue.place_foreign(now, market, buy, params.amount("price", tick)?, params.amount("qty", lot)?))
}

fn trade(venue: &mut dyn Exchange, now: u64, params: &Params) -> Result<(), String> {
    let (market, _, lot) = params.trading_market(&venue.backend().floor)?;
    let position = params.get("position").unwrap_or("0").parse().map_err(|_| "`position` must be 0, 1 or 2")?;
    venue.trade_by_hand(now, market, params.buys()?, params.amount("qty", lot)?, position)?;
    Ok(())
}

fn place_tpsl(venue: &mut dyn Exchange, now: u64, params: &Params) -> Result<u64, String> {
    let (market, tick, lot) = params.trading_market(&venue.backend().floor)?;
    Ok(venue.place_foreign_tpsl(now, market, params.amount("trigger", tick)?, params.amount("qty", lot)?)?)
}

fn cancel(venue: &mut dyn Exchange, now: u64, orders: &mut Vec<u64>) {
    for order in orders.drain(..) {
        venue.cancel_foreign(now, order);
    }
}

fn change_key(venue: &mut dyn Exchange, params: &Params) -> Result<(), String> {
    if params.alone("undo")? {
        venue.restore_key();
    } else if params.alone("revoke")? {
        venue.revoke_key(params.text("revoke")?)?;
    } else {
        venue.replace_key(params.text("key")?, params.text("secret")?, params.has("keep-old"))?;
    }
    Ok(())
}
