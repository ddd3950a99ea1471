//! Writes order requests, and reads order and execution rows.

use super::answers::Sent;
use super::limits::route_budget;
use super::table::ORDER_ENDPOINTS;
use super::{Bybit, Category};
use crate::base::time::Time;
use crate::json::object::Object;
use crate::json::write::Emit;
use crate::protocol::{Decimal, Error, ErrorCode, OrderType, PositionCause, Side, TimeInForce, TriggerDirection};
use crate::venue::{Cx, Execution, Forced, Item, Position, Report, Route, Status, Verb, Via, Wire};

/// How late a request may reach Bybit and still be carried out, in milliseconds.
pub(super) const RECV_WINDOW: &str = "5000";
/// How many orders of each kind are remembered. Bybit's caps allow fewer.
const MAX_TRACKED: usize = 1000;

impl Bybit {
    pub(super) fn write_orders(&self, verb: Verb, route: &Route, items: &[Item<'_>], now: Time) -> Wire {
        let endpoint = ORDER_ENDPOINTS[verb as usize + if route.batch > 1 { 3 } else { 0 }];
        let mut out = String::with_capacity(192 + 192 * items.len());
        if route.via == Via::Rest {
            self.write_body(&mut out, verb, route, items, now);
            return Wire::Http(self.post(&format!("/v5/order/{endpoint}"), out, now));
        }
        Sent { first: items[0].id, count: items.len(), verb, budget: route_budget(route) }
            .write(out.raw(r#"{"reqId":""#));
        out.raw(r#"","header":{"X-BAPI-TIMESTAMP":""#).uint(self.clock.millis(now));
        out.raw(r#"","X-BAPI-RECV-WINDOW":""#).raw(RECV_WINDOW).raw(r#""},"op":"order."#).raw(endpoint);
        self.write_body(out.raw(r#"","args":["#), verb, route, items, now);
        out.raw("]}");
        Wire::Frame(out)
    }

    fn write_body(&self, out: &mut String, verb: Verb, route: &Route, items: &[Item<'_>], now: Time) {
        out.raw(r#"{"category":""#).raw(self.markets[items[0].market].category.name()).raw("\",");
        if route.batch > 1 {
            for (index, item) in items.iter().enumerate() {
                self.write_item(out.raw(if index == 0 { r#""request":[{"# } else { "},{" }), verb, item, now);
            }
            out.raw("}]");
        } else {
            self.write_item(out, verb, &items[0], now);
        }
        out.raw("}");
    }

    fn write_item(&self, out: &mut String, verb: Verb, item: &Item<'_>, now: Time) {
        let (market, order) = (&self.markets[item.market], item.order);
        let spot = market.category == Category::Spot;
        out.raw(r#""symbol":""#).raw(&market.symbol).raw("\"");
        if verb != Verb::Place {
            out.raw(r#","orderId":"#).quoted(item.venue_id);
        }
        if spot && verb == Verb::Cancel && self.spot_tpsl.contains(item.venue_id) {
            out.raw(r#","orderFilter":"tpslOrder""#);
        } else if spot && order.is_conditional() && verb != Verb::Amend {
            out.raw(r#","orderFilter":"StopOrder""#);
        }
        if verb == Verb::Cancel {
            return;
        }
        let limit =
            if order.order_type == OrderType::Limit { item.price } else { self.bounded_price(market, order, now) };
        out.raw(r#","qty":"#).decimal(item.qty);
        if let Some(price) = limit {
            out.raw(r#","price":"#).decimal(price);
        }
        if verb == Verb::Amend {
            return;
        }
        let (side, kind) =
            (if order.side == Side::Buy { "Buy" } else { "Sell" }, if limit.is_some() { "Limit" } else { "Market" });
        let life = match order.time_in_force {
            Some(TimeInForce::Rpi) => "RPI",
            _ if order.post_only => "PostOnly",
            _ if order.rests() => "GTC",
            Some(TimeInForce::Fok) => "FOK",
            _ => "IOC",
        };
        out.raw(r#","side":""#).raw(side).raw(r#"","orderType":""#).raw(kind).raw(r#"","timeInForce":""#).raw(life);
        out.raw(r#"","orderLinkId":""#).raw(&self.link_prefix).hex(item.id, 1).raw("\"");
        if spot && limit.is_none() {
            // A spot market buy is otherwise sized in the quote currency.
            out.raw(r#","marketUnit":"baseCoin""#);
        }
        if order.reduce_only {
            out.raw(r#","reduceOnly":true"#);
        }
        if let Some(index) = order.position_index {
            out.raw(r#","positionIdx":"#).uint(index.into());
        }
        if let Some(price) = order.trigger_price {
            out.raw(r#","triggerPrice":"#).decimal(price);
        }
        if let Some(way) = order.trigger_direction {
            out.raw(r#","triggerDirection":"#).raw(if way == TriggerDirection::Rise { "1" } else { "2" });
        }
    }

    pub(super) fn report(&mut self, row: &Object<'_>, category: Category) -> Option<Report> {
        let (symbol, wire, reason) =
            (row.text("symbol"), self.wire_id(&row.text("orderLinkId")), row.text("rejectReason"));
        let listed = self.market_id(category, &symbol);
        let refusal = |code| Status::Rejected(Box::new(Error::from_venue(code, &reason, &reason)));
        // Take-profit and stop-loss orders have caps of their own, and so has each other pair.
        let (status, stop) = (row.text("orderStatus"), row.text("stopOrderType"));
        let waits = status == "Untriggered" && matches!(&*stop, "Stop" | "UNKNOWN" | "");
        let report = Report {
            // Other people's orders in markets that we do not list can still fill a cap that ours count against.
            market: listed.or_else(|| {
                self.markets.iter().position(|market| market.shares_cap(category, &symbol)).filter(|_| wire.is_none())
            }),
            elsewhere: listed.is_none(),
            venue_id: row.id("orderId")?,
            wire,
            status: match &*status {
                "New" | "PartiallyFilled" | "Untriggered" | "Triggered" => Status::Open,
                "Filled" => Status::Filled,
                "Cancelled" | "Rejected" if reason == "EC_PostOnlyWillTakeLiquidity" => refusal(ErrorCode::PostOnly),
                "Cancelled" | "PartiallyFilledCanceled" | "Deactivated" => {
                    Status::Cancelled(match &*row.text("cancelType") {
                        "CancelByDCP" => Some("dead_man".into()),
                        "CancelBySmp" => Some("self_trade".into()),
                        _ => None,
                    })
                }
                "Rejected" => refusal(ErrorCode::VenueRejected),
                _ => Status::Unreadable,
            },
            side: row.side("side"),
            conditional: waits && listed.is_some(),
            price: row.positive("price"),
            size: row.positive("qty"),
            filled: row.amount("cumExecQty"),
            updated_ms: row.whole("updatedTime"),
        };
        if let Some(market) = listed.filter(|_| category == Category::Spot) {
            self.track_buy(market, &report);
            if stop == "tpslOrder" && status == "Untriggered" && self.spot_tpsl.len() < MAX_TRACKED {
                self.spot_tpsl.insert(report.venue_id.clone());
            } else {
                self.spot_tpsl.remove(&report.venue_id);
            }
        }
        Some(report)
    }

    /// The engine counts the gateway's own.
    fn track_buy(&mut self, market: usize, report: &Report) {
        if self.adventure_cap.is_none() || report.wire.is_some() || report.side != Some(Side::Buy) {
            return;
        }
        let buys = &mut self.markets[market].spot.foreign_buys;
        let left = report.size.unwrap_or_default() - report.filled.unwrap_or_default();
        match report.price.filter(|_| report.status.is_open() && buys.len() < MAX_TRACKED) {
            Some(price) => buys.insert(report.venue_id.clone(), price.saturating_mul(left.max(Decimal::ZERO))),
            None => buys.remove(&report.venue_id),
        };
    }

    /// `None` for funding and other rows that are no fill of an order, too.
    pub(super) fn fill(&self, row: &Object<'_>, category: Category, cx: &mut Cx<'_>) -> Option<Execution> {
        let is_fill = matches!(&*row.text("execType"), "Trade" | "BustTrade" | "AdlTrade" | "Delivery" | "");
        if is_fill { cx.counted("a fill", self.execution(row, category)) } else { None }
    }

    fn execution(&self, row: &Object<'_>, category: Category) -> Option<Execution> {
        let (symbol, fee, fee_asset) = (row.text("symbol"), row.decimal("execFee"), row.id("feeCurrency"));
        let cause = match (&*row.text("execType"), &*row.text("stopOrderType")) {
            ("BustTrade", _) => Some(PositionCause::Liquidation),
            ("AdlTrade", _) => Some(PositionCause::Adl),
            ("Delivery", _) => Some(PositionCause::Delivery),
            ("Trade", "TakeProfit" | "StopLoss" | "TrailingStop" | "PartialTakeProfit" | "PartialStopLoss") => {
                Some(PositionCause::Stop)
            }
            ("Trade", _) => None,
            _ => return None,
        };
        let forced =
            |cause| Some(Forced { market: self.market_id(category, &symbol)?, side: row.side("side")?, cause });
        // A spot fee is in one of the pair's two coins, and the symbol ends with the quote coin.
        let in_base = category == Category::Spot && fee_asset.as_ref().is_some_and(|coin| !symbol.ends_with(&**coin));
        Some(Execution {
            venue_id: row.id("orderId").or_else(|| cause.and(row.id("execId")))?,
            fill_id: row.id("execId")?,
            price: row.positive("execPrice").or(cause.map(|_| Decimal::ZERO))?,
            qty: row.positive("execQty")?,
            fee,
            fee_asset,
            base_fee: fee.filter(|_| in_base).unwrap_or_default(),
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
        Ok(Some(Position { market, leg: leg(row), qty }))
    }
}

pub(super) fn leg(position: &Object<'_>) -> u8 {
    position.whole("positionIdx").filter(|index| *index <= 2).unwrap_or(0)
}
