//! Bybit's trading rules, checked before an order spends quota. Where our data is stale, the venue decides.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ordergate_base::json::object::Object;
use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Error, ErrorCode, Name, OrderType, Place, Side, TimeInForce, to_step};
use ordergate_venue::rules::{Rules, invalid, is_off_step, market_limit, within};
use ordergate_venue::{BuyQuota, Item, Placement, refuse_other_options};

use super::breaches::{Breach, Rule};
use super::{Bybit, Category, Market, limits};

/// Prices that are older are not relied on. The streams push several times a second.
const FRESH: Duration = secs(3);
/// The rules are read every ten minutes; if they are this old, reading has been failing.
const RULES_FRESH: Duration = secs(3600);
/// For this long a new spot pair has rules of its own.
const NEW_LISTING: Duration = secs(300);
/// Meanwhile a buy may be priced at up to this many times the opening price.
const NEW_LISTING_CEILING: Decimal = Decimal::ONE_HUNDRED;
/// And a sell at no less than this share of the last price: 95%.
const NEW_LISTING_FLOOR: Decimal = Decimal::from_parts(95, 0, 0, false, 2);
/// The price band follows the average premium over two minutes, sampled once a second.
const PREMIUM_SAMPLES: usize = 120;
/// Samples that reach further back than this have gaps.
const PREMIUM_SPAN: Duration = secs(130);

pub(super) struct Instrument {
    read: Time,
    pub rules: Rules,
    min_price: Option<Decimal>,
    max_price: Option<Decimal>,
    max_market_qty: Option<Decimal>,
    max_post_only_qty: Option<Decimal>,
    /// The step of a size in the quote currency.
    quote_step: Option<Decimal>,
    /// The price band's `x`, its width around the index plus the premium, and `y`, its greatest width around the index.
    ratios: Option<(Decimal, Decimal)>,
    pub adventure: bool,
    pub base: Name,
    pub quote: Name,
    quoted_in_dollars: bool,
}

impl Instrument {
    pub fn read(row: &Object<'_>, category: Category, now: Time) -> Instrument {
        let price = row.object("priceFilter");
        let lot = row.object("lotSizeFilter");
        let risk = row.object("riskParameters");
        let spot = category == Category::Spot;
        let either = |of_spot, of_others| lot.positive(if spot { of_spot } else { of_others });
        let max_qty = either("maxLimitOrderQty", "maxOrderQty");
        Instrument {
            read: now,
            rules: Rules {
                tick: price.positive("tickSize"),
                lot: either("basePrecision", "qtyStep"),
                min_qty: if spot { None } else { lot.positive("minOrderQty") },
                max_qty,
                // An inverse contract's quantity is its value.
                min_value: if category == Category::Inverse { None } else { either("minOrderAmt", "minNotionalValue") },
                max_value: None,
            },
            min_price: price.positive("minPrice"),
            max_price: price.positive("maxPrice"),
            max_market_qty: either("maxMarketOrderQty", "maxMktOrderQty"),
            max_post_only_qty: if spot {
                lot.positive("postOnlyMaxLimitOrderSize").or(max_qty.map(|max| max * Decimal::from(5)))
            } else {
                max_qty
            },
            quote_step: lot.positive("quotePrecision"),
            ratios: risk
                .positive("priceLimitRatioX")
                .zip(risk.positive("priceLimitRatioY"))
                .filter(|(x, y)| x.max(y) < &Decimal::from(1000)),
            adventure: spot && row.text("symbolType") == "adventure",
            base: row.text("baseCoin").into(),
            quote: row.text("quoteCoin").into(),
            quoted_in_dollars: matches!(&*row.text("quoteCoin"), "USDT" | "USDC"),
        }
    }

    fn check_quote_qty(&self, value: Decimal) -> Result<(), Breach> {
        if let Some(step) = self.quote_step.filter(|step| is_off_step(value, *step)) {
            return Err(Rule::QuoteStep.broken(invalid(format!("quote_qty {value} is not a multiple of {step}"))));
        }
        Rule::MinValue.check(within("quote_qty", value, self.rules.min_value, None))
    }
}

/// What the streams say of a spot market.
#[derive(Default)]
pub(super) struct Spot {
    /// The highest buy and the lowest sell, from `priceLimit`.
    pub band: Option<(Time, (Decimal, Decimal))>,
    pub last: Option<(Time, Decimal)>,
    pub index: Option<(Time, Decimal)>,
    pub mid: Option<(Time, Decimal)>,
    /// The best bid, for as long as its socket lasts.
    pub bid: Option<Decimal>,
    /// The first price that was seen. In a new listing it stands for the opening price.
    pub first: Option<Decimal>,
    /// One sample a second of mid less index.
    premiums: VecDeque<(Time, Decimal)>,
    /// The end of the pair's first five minutes.
    pub too_new_until: Time,
    /// The value of each open buy of somebody else's, for an Adventure Zone coin.
    pub foreign_buys: BTreeMap<Name, Decimal>,
}

fn fresh<T: Copy>(value: Option<(Time, T)>, now: Time) -> Option<T> {
    value.filter(|(at, _)| now < *at + FRESH).map(|(_, value)| value)
}

impl Spot {
    /// A spot row has no time of listing. If the pair appears after this, its first five minutes last at least so long.
    pub fn on_unlisted(&mut self, now: Time) {
        self.too_new_until = now + NEW_LISTING;
        self.first = None;
    }

    pub fn sample(&mut self, now: Time) {
        let due = self.premiums.back().is_none_or(|(at, _)| now.millis() / 1000 > at.millis() / 1000);
        if due && let Some((mid, index)) = fresh(self.mid, now).zip(fresh(self.index, now)) {
            if self.premiums.len() == PREMIUM_SAMPLES {
                self.premiums.pop_front();
            }
            self.premiums.push_back((now, mid - index));
        }
    }

    /// The highest buy and the lowest sell: as Bybit has last pushed them, or else by its formula.
    fn limits(&self, instrument: &Instrument, now: Time) -> Option<(Decimal, Decimal)> {
        if let Some(band) = fresh(self.band, now) {
            return Some(band);
        }
        // The index is in dollars.
        if !instrument.quoted_in_dollars {
            return None;
        }
        let index = fresh(self.index, now)?;
        let (inner_ratio, outer_ratio) = instrument.ratios?;
        let ceiling = index * (Decimal::ONE + outer_ratio);
        let floor = index * (Decimal::ONE - outer_ratio);
        // Without the premium only the outer bounds are certain.
        let Some(premium) = self.average_premium(now) else { return Some((ceiling, floor)) };
        let highest_buy = index * (Decimal::ONE + inner_ratio) + premium;
        let lowest_sell = index * (Decimal::ONE - inner_ratio) + premium;
        // The band always includes the index, and never passes the outer bounds.
        Some((highest_buy.max(index).min(ceiling), lowest_sell.min(index).max(floor)))
    }

    /// `None` without two whole minutes of samples.
    fn average_premium(&self, now: Time) -> Option<Decimal> {
        let (oldest, _) = self.premiums.front()?;
        if self.premiums.len() < PREMIUM_SAMPLES || now.since(*oldest) > PREMIUM_SPAN {
            return None;
        }
        let sum: Decimal = self.premiums.iter().map(|(_, premium)| *premium).sum();
        Some(sum / Decimal::from(PREMIUM_SAMPLES))
    }
}

impl Bybit {
    pub(super) fn find_breach(
        &self,
        market: &Market,
        order: &Placement,
        price: &mut Option<Decimal>,
        qty: Decimal,
        now: Time,
    ) -> Result<(), Breach> {
        let spot = market.category == Category::Spot;
        let option = market.category == Category::Option;
        let venue = match market.category {
            Category::Spot => "Bybit spot",
            Category::Option => "Bybit option",
            Category::Linear | Category::Inverse => "A Bybit future",
        };
        refuse_other_options(venue, order, limits::options(market.category))?;
        if order.trigger_price.is_some() && !spot && order.trigger_direction.is_none() {
            return Err(invalid("a conditional futures order needs `trigger_direction`".into()).into());
        }
        let instrument = match &market.instrument {
            Some(Some(instrument)) if now < instrument.read + RULES_FRESH => instrument,
            Some(None) => {
                return Err(
                    Error::new(ErrorCode::UnknownMarket, format!("Bybit does not list {}", order.market)).into()
                );
            }
            _ => return Ok(()),
        };
        let is_limit = order.order_type == OrderType::Limit;
        if spot {
            check_listing(market, order, *price, now)?;
            if is_limit
                && !order.is_conditional()
                && let Some(limit) = price.as_mut()
            {
                self.check_band(market, instrument, order.side, limit, now)?;
            }
        }
        if let Some(value) = order.quote_qty {
            let max_qty = instrument.max_market_qty.or(instrument.rules.max_qty);
            instrument.check_quote_qty(value)?;
            return Rule::MaxQty.check(within("qty", qty, None, max_qty));
        }
        Rule::Tick.check(instrument.rules.check_stop_ticks(order))?;
        let max_qty = if order.only_closes() && !option {
            // Bybit splits a closing order that is too large.
            None
        } else if order.post_only || order.time_in_force == Some(TimeInForce::Rpi) {
            instrument.max_post_only_qty
        } else if is_limit || order.max_slippage.is_some() {
            instrument.rules.max_qty
        } else {
            instrument.max_market_qty.or(instrument.rules.max_qty)
        };
        // Closing a position is exempt from the minimum value.
        let min_value = if order.only_closes() { None } else { instrument.rules.min_value };
        let valued_at = if is_limit { *price } else { fresh(market.spot.last, now).or(*price) };
        let rules = Rules { min_value, ..instrument.rules.clone() };
        let limit = if is_limit { *price } else { None };
        Rule::Tick.check(rules.check_tick("price", limit))?;
        Rule::Lot.check(rules.check_lot(qty))?;
        within("qty", qty, rules.min_qty, None)?;
        Rule::MaxQty.check(within("qty", qty, None, max_qty))?;
        Rule::MinValue.check(rules.check_value(valued_at, qty))?;
        if let Some(price) = limit {
            Rule::PriceRange.check(within("price", price, instrument.min_price, instrument.max_price))?;
        }
        Ok(())
    }

    fn check_band(
        &self,
        market: &Market,
        instrument: &Instrument,
        side: Side,
        price: &mut Decimal,
        now: Time,
    ) -> Result<(), Breach> {
        let Some((highest, lowest)) = market.spot.limits(instrument, now) else { return Ok(()) };
        let (bound, word) = match side {
            Side::Buy if *price > highest => (to_step(highest, instrument.rules.tick, false), "over the highest buy"),
            Side::Sell if *price < lowest => (to_step(lowest, instrument.rules.tick, true), "under the lowest sell"),
            _ => return Ok(()),
        };
        if !self.correct_prices || bound <= Decimal::ZERO {
            return Err(Rule::Band.broken(invalid(format!("price {price} is {word} of the price band, {bound}"))));
        }
        *price = bound;
        Ok(())
    }

    /// A buy trades at the ask, so the bid leaves room for a price that falls meanwhile.
    pub(super) fn size_quote_buy(market: &Market, quote_qty: Decimal) -> Option<Decimal> {
        let lot = market.instrument.as_ref()?.as_ref()?.rules.lot;
        Some(to_step(quote_qty.checked_div(market.spot.bid?)?.round_dp(18), lot, true))
    }

    /// What is held counts at its last known price, since a quiet market sends no new one.
    pub(super) fn adventure_quota(&self, market: &Market) -> Option<BuyQuota> {
        let cap = self.adventure_cap?;
        let instrument = market.instrument.as_ref()?.as_ref().filter(|instrument| instrument.adventure)?;
        let last = market.spot.last.map(|(_, last)| last);
        let held = self.wallet.get(&instrument.base).zip(last).map(|(coins, last)| coins.saturating_mul(last));
        let taken = held.iter().chain(market.spot.foreign_buys.values());
        Some(BuyQuota { room: taken.fold(cap, |room, value| room.saturating_sub(*value)), last })
    }

    /// The limit of the immediate-or-cancel order that stands for a market order with `max_slippage` or a collar.
    pub(super) fn bounded_price(&self, item: &Item<'_>, now: Time) -> Option<Decimal> {
        let market = &self.markets[item.market];
        let order = item.order;
        let instrument = market.instrument.as_ref().and_then(Option::as_ref);
        let tick = instrument.and_then(|instrument| instrument.rules.tick);
        if order.quote_qty.is_some() {
            return None;
        }
        let limit = market_limit(item, tick)?;
        Some(match (instrument.and_then(|instrument| market.spot.limits(instrument, now)), order.side) {
            (Some((highest, _)), Side::Buy) => limit.min(to_step(highest, tick, false)),
            (Some((_, lowest)), Side::Sell) => limit.max(to_step(lowest, tick, true)),
            (None, _) => limit,
        })
    }
}

fn check_listing(market: &Market, order: &Place, price: Option<Decimal>, now: Time) -> Result<(), Breach> {
    if now >= market.spot.too_new_until {
        return Ok(());
    }
    if order.order_type == OrderType::Market || order.is_conditional() {
        let message = format!("{} takes no market or conditional order in its first 5 minutes", order.market);
        return Err(Rule::NewListing.broken(invalid(message)));
    }
    let (floor, ceiling) = match order.side {
        Side::Buy => (None, market.spot.first.map(|opening| opening * NEW_LISTING_CEILING)),
        Side::Sell => (fresh(market.spot.last, now).map(|last| (last * NEW_LISTING_FLOOR).normalize()), None),
    };
    let check = |price| within("in a listing's first 5 minutes, price", price, floor, ceiling);
    Rule::Band.check(price.map_or(Ok(()), check))
}
