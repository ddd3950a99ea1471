//! Reads order, execution, position, wallet and ticker rows.

use ordergate_base::decimal;
use ordergate_base::errors::venue_error;
use ordergate_base::json::object::Object;
use ordergate_protocol::{Balance, Decimal, ErrorCode, Name, PositionCause, Side, TriggerDirection};
use ordergate_venue::{
    Author, Cx, Execution, Forced, Leg, LegKind, MadeFrom, Mark, MarketId, OrderRef, Position, Report, Status, Venue,
};

use super::{Bybit, Category};

/// How many orders of each kind are remembered. Bybit's caps allow fewer.
const MAX_TRACKED: usize = 1000;
const MAX_COINS: usize = 5000;

impl Bybit {
    pub(super) fn report(&mut self, row: &Object<'_>, category: Category) -> Option<Report> {
        let symbol = row.text("symbol");
        let wire = self.wire_id(&row.text("orderLinkId"));
        let reason = row.text("rejectReason");
        let listed = self.market_id(category, &symbol);
        let refusal = |code| Status::Rejected(Box::new(venue_error(code, &reason, &reason)));
        // Take-profit and stop-loss orders have caps of their own, and so has each other pair.
        let status = row.text("orderStatus");
        let stop = row.text("stopOrderType");
        let waits = status == "Untriggered" && matches!(&*stop, "Stop" | "UNKNOWN" | "");
        let is_stop = !matches!(&*stop, "" | "UNKNOWN");
        // The `qty` of such an order is a value.
        let in_quote = category == Category::Spot && row.text("marketUnit") == "quoteCoin";
        let market = match listed {
            // Other people's orders in markets that we do not list can still fill a cap that ours count against.
            None if wire.is_none() => self.markets.iter().position(|market| market.shares_cap(category, &symbol)),
            _ => listed,
        };
        let report = Report {
            market,
            elsewhere: listed.is_none(),
            venue_id: row.id("orderId")?,
            wire,
            native_id: if wire.is_none() { row.id("orderLinkId") } else { None },
            made_from: if is_stop && listed.is_some() { self.made_from(row, &stop) } else { None },
            status: match &*status {
                "New" | "PartiallyFilled" | "Untriggered" | "Triggered" => Status::Open,
                "Filled" => Status::Filled,
                "PartiallyFilledCanceled" if in_quote && self.is_spent(row, listed) => Status::Filled,
                "Cancelled" | "Rejected" if reason == "EC_PostOnlyWillTakeLiquidity" => refusal(ErrorCode::PostOnly),
                "Cancelled" | "PartiallyFilledCanceled" | "Deactivated" => {
                    Status::Cancelled(match &*row.text("cancelType") {
                        "CancelByDCP" => Some("dead_man".into()),
                        "CancelBySmp" => Some("self_trade".into()),
                        "CancelByTpSlTsClear" | "CancelByReduceOnly" => Some("position_closed".into()),
                        "CancelByOCOTpCanceledBySlTriggered" | "CancelByOCOSlCanceledByTpTriggered" => {
                            Some("other_triggered".into())
                        }
                        _ => None,
                    })
                }
                "Rejected" => refusal(ErrorCode::VenueRejected),
                _ => Status::Unreadable,
            },
            side: row.side("side"),
            leg: leg(row),
            reduce_only: row.flag("reduceOnly") == Some(true),
            is_liquidation: is_liquidation(row),
            closes_all: matches!(&*stop, "StopLoss" | "TakeProfit" | "TrailingStop" | "TrailingProfit"),
            conditional: waits && listed.is_some(),
            price: row.positive("price"),
            size: if in_quote { None } else { row.positive("qty") },
            filled: row.amount("cumExecQty"),
            avg_price: row.positive("avgPrice"),
            trigger: if is_stop { row.positive("triggerPrice") } else { None },
            trigger_direction: match row.whole("triggerDirection") {
                Some(1) => Some(TriggerDirection::Rise),
                Some(2) => Some(TriggerDirection::Fall),
                _ => None,
            },
            triggered: is_stop && matches!(&*status, "Triggered" | "New" | "PartiallyFilled" | "Filled"),
            updated_ms: row.whole("updatedTime"),
        };
        if category == Category::Spot
            && let Some(market) = listed
        {
            self.track_buy(market, &report);
            if stop == "tpslOrder" && status == "Untriggered" && self.spot_tpsl.len() < MAX_TRACKED {
                self.spot_tpsl.insert(report.venue_id.clone());
            } else {
                self.spot_tpsl.remove(&report.venue_id);
            }
        }
        Some(report)
    }

    fn made_from(&self, row: &Object<'_>, stop_order_type: &str) -> Option<MadeFrom> {
        let parent = || {
            let link_id = row.id("parentOrderLinkId")?;
            Some(self.wire_id(&link_id).map_or(OrderRef::Native(link_id), OrderRef::Wire))
        };
        match stop_order_type {
            "PartialTakeProfit" | "TakeProfit" => parent().map(MadeFrom::TakeProfit),
            "PartialStopLoss" | "StopLoss" => parent().map(MadeFrom::StopLoss),
            "TrailingStop" | "TrailingProfit" => Some(MadeFrom::TrailingStop),
            _ => None,
        }
    }

    /// Whether what is left of a buy that was sized in the quote currency pays for no further lot.
    fn is_spent(&self, row: &Object<'_>, market: Option<MarketId>) -> bool {
        let lot = market.and_then(|market| self.markets[market].instrument.as_ref()?.as_ref()?.rules.lot);
        let lot_value = lot.zip(row.positive("avgPrice")).map(|(lot, price)| lot.saturating_mul(price));
        let left = row.positive("qty").zip(row.positive("cumExecValue")).map(|(whole, spent)| whole - spent);
        // The next lot costs more than the average so far.
        left.zip(lot_value).is_some_and(|(left, lot_value)| left < lot_value.saturating_mul(Decimal::TWO))
    }

    /// Keeps the value of other people's open buys, for the Adventure Zone's quota. The engine counts the gateway's own.
    fn track_buy(&mut self, market: usize, report: &Report) {
        if self.adventure_cap.is_none() || report.wire.is_some() || report.side != Some(Side::Buy) {
            return;
        }
        let buys = &mut self.markets[market].spot.foreign_buys;
        let left = report.size.unwrap_or_default() - report.filled.unwrap_or_default();
        if let Some(price) = report.price
            && report.status.is_open()
            && buys.len() < MAX_TRACKED
        {
            buys.insert(report.venue_id.clone(), price.saturating_mul(left.max(Decimal::ZERO)));
        } else {
            buys.remove(&report.venue_id);
        }
    }

    /// `None` for funding and other rows that are no fill of an order, too.
    pub(super) fn fill(&self, row: &Object<'_>, category: Category, cx: &mut Cx<'_>) -> Option<Execution> {
        let is_fill = match &*row.text("execType") {
            "Trade" | "BustTrade" | "AdlTrade" | "Delivery" | "" => true,
            "BlockTrade" | "MovePosition" | "FutureSpread" | "CorporateAction" => true,
            // On a USDC contract it settles a session, and closes nothing.
            "Settle" => category == Category::Inverse,
            _ => false,
        };
        if is_fill { cx.counted("a fill", self.execution(row, category)) } else { None }
    }

    fn execution(&self, row: &Object<'_>, category: Category) -> Option<Execution> {
        let symbol = row.text("symbol");
        let fee = row.decimal("execFee");
        let fee_asset = row.id("feeCurrency");
        let cause = match (&*row.text("execType"), &*row.text("stopOrderType")) {
            ("", _) => return None,
            ("AdlTrade", _) => Some(PositionCause::Adl),
            ("Delivery" | "Settle", _) => Some(PositionCause::Delivery),
            ("BustTrade", _) => Some(PositionCause::Liquidation),
            _ if is_liquidation(row) => Some(PositionCause::Liquidation),
            (_, "TakeProfit" | "StopLoss" | "PartialTakeProfit" | "PartialStopLoss") => Some(PositionCause::Stop),
            (_, "TrailingStop" | "TrailingProfit") => Some(PositionCause::Stop),
            _ => None,
        };
        let forced =
            |cause| Some(Forced { market: self.market_id(category, &symbol)?, side: row.side("side")?, cause });
        // A spot fee is in one of the pair's two coins, or in a third one such as MNT.
        let is_base = |coin: &Name| match self.market_id(category, &symbol).map(|market| self.assets(market)) {
            Some([Some(base), _]) => base == *coin,
            _ => symbol.starts_with(&**coin),
        };
        let in_base = category == Category::Spot && fee_asset.as_ref().is_some_and(is_base);
        Some(Execution {
            market: self.market_id(category, &symbol),
            author: self.wire_id(&row.text("orderLinkId")).map_or(Author::Other, Author::Gateway),
            venue_id: row.id("orderId").or_else(|| row.id("execId"))?,
            fill_id: row.id("execId")?,
            side: row.side("side"),
            is_closing: row.decimal("closedSize").map(|closed| !closed.is_zero()),
            price: row.positive("execPrice").or(cause.map(|_| Decimal::ZERO))?,
            qty: row.positive("execQty")?,
            inverse: category == Category::Inverse,
            fee,
            fee_asset,
            base_fee: if in_base { fee.unwrap_or_default() } else { Decimal::ZERO },
            rebate: None,
            maker: row.flag("isMaker"),
            time_ms: row.whole("execTime"),
            forced: cause.and_then(forced),
        })
    }

    /// `None` for a market that the config does not list.
    pub(super) fn position(&self, row: &Object<'_>, category: Category) -> Result<Option<Position>, String> {
        let Some(market) = self.market_id(category, &row.text("symbol")) else { return Ok(None) };
        let size = row.amount("size").ok_or("a position has no `size`")?;
        let qty = if row.side("side") == Some(Side::Sell) { -size } else { size };
        let entry_price = row.positive("avgPrice").or_else(|| row.positive("entryPrice"));
        Ok(Some(Position { leg: Leg { market, kind: leg(row) }, qty, entry_price }))
    }
}

/// A laddered liquidation is an ordinary trade of an order that the venue has placed.
fn is_liquidation(row: &Object<'_>) -> bool {
    matches!(&*row.text("createType"), "CreateByLiq" | "CreateByTakeOver_PassThrough" | "CreateByMmRateClose")
        || row.text("stopOrderType") == "MmRateClose"
}

/// The coins of a wallet row. In cross margin other coins back an order too, so more than `available` may be usable.
pub(super) fn balances(wallet: &Object<'_>) -> Vec<Balance> {
    // In dollars, and with unrealised losses counted. Isolated margin leaves it empty.
    let is_margin_in_use = wallet.decimal("totalInitialMargin") != Some(Decimal::ZERO);
    let of_account = if is_margin_in_use { wallet.decimal("totalAvailableBalance") } else { None };
    let balance = |row: Object<'_>| {
        let total = row.decimal("walletBalance")?;
        let tied_up =
            ["locked", "totalOrderIM", "totalPositionIM", "bonus"].into_iter().filter_map(|key| row.amount(key));
        let mut available = total - tied_up.sum::<Decimal>();
        let is_collateral = ["marginCollateral", "collateralSwitch"].iter().all(|key| row.flag(key) != Some(false));
        if is_collateral && let Some(most) = of_account.and_then(|dollars| in_coins(&row, dollars)) {
            available = available.min(most);
        }
        let available = available.max(Decimal::ZERO).normalize();
        Some(Balance {
            asset: row.id("coin")?,
            total,
            available,
            borrowed: row.amount("borrowAmount").unwrap_or_default(),
        })
    };
    wallet.rows("coin").unwrap_or_default().take(MAX_COINS).filter_map(balance).collect()
}

/// How much of a wallet's coin this many dollars are worth.
fn in_coins(coin: &Object<'_>, dollars: Decimal) -> Option<Decimal> {
    match coin.decimal("equity").zip(coin.decimal("usdValue")).filter(|(_, value)| !value.is_zero()) {
        Some((equity, value)) => Some(dollars.checked_mul(equity)?.checked_div(value)?.trunc_with_scale(8)),
        None => matches!(&*coin.text("coin"), "USDT" | "USDC").then_some(dollars),
    }
}

/// From a ticker's fields.
pub(super) fn mark(ticker: &serde_json::Map<String, serde_json::Value>) -> Option<Mark> {
    let text = |key| ticker.get(key)?.as_str();
    let number = |key| decimal::lenient(text(key)?);
    Some(Mark {
        price: number("markPrice").filter(|price| *price > Decimal::ZERO)?,
        index_price: number("indexPrice"),
        funding_rate: number("fundingRate"),
        next_funding_ms: text("nextFundingTime").and_then(|time| time.parse().ok()).filter(|time| *time > 0),
    })
}

pub(super) fn leg(position: &Object<'_>) -> LegKind {
    LegKind::of_index(position.whole("positionIdx"))
}
