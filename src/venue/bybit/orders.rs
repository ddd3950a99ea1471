//! Writes order requests, and reads order and execution rows.

use std::fmt::Write;

use super::answers::Sent;
use super::limits::route_budget;
use super::table::ORDER_ENDPOINTS;
use super::{Bybit, Category};
use crate::protocol::{Decimal, Error, ErrorCode, OrderType, Side, TimeInForce, TriggerDirection};
use crate::time::Time;
use crate::venue::json::{Object, quote};
use crate::venue::{Execution, Item, Report, Route, Status, Verb, Via, Wire};

/// How late a request may reach Bybit and still be carried out, in milliseconds.
pub(super) const RECV_WINDOW: &str = "5000";
const MAX_TRACKED_BUYS: usize = 1000;

impl Bybit {
    pub(super) fn write_orders(&self, verb: Verb, route: &Route, items: &[Item<'_>], now: Time) -> Wire {
        let category = self.markets[items[0].market].category.name();
        let endpoint = ORDER_ENDPOINTS[verb as usize + if route.batch > 1 { 3 } else { 0 }];
        let mut body = String::with_capacity(256 * items.len());
        let _ = write!(body, r#"{{"category":"{category}","#);
        if route.batch > 1 {
            body.push_str(r#""request":["#);
            for item in items {
                body.push('{');
                let _ = self.write_item(&mut body, verb, item, now);
                body.push_str("},");
            }
            body.pop();
            body.push(']');
        } else {
            let _ = self.write_item(&mut body, verb, &items[0], now);
        }
        body.push('}');
        if route.via == Via::Rest {
            return Wire::Http(self.post(&format!("/v5/order/{endpoint}"), body, now));
        }
        let (sent, stamp) = (
            Sent { first: items[0].id, count: items.len(), verb, budget: route_budget(route) },
            self.clock.millis(now),
        );
        Wire::Frame(format!(
            r#"{{"reqId":"{sent}","header":{{"X-BAPI-TIMESTAMP":"{stamp}","X-BAPI-RECV-WINDOW":"{RECV_WINDOW}"}},"op":"order.{endpoint}","args":[{body}]}}"#
        ))
    }

    fn write_item(&self, out: &mut String, verb: Verb, item: &Item<'_>, now: Time) -> std::fmt::Result {
        let (market, order) = (&self.markets[item.market], item.order);
        let spot = market.category == Category::Spot;
        write!(out, r#""symbol":"{}""#, market.symbol)?;
        if verb != Verb::Place {
            write!(out, r#","orderId":{}"#, quote(item.venue_id))?;
        }
        if spot && order.is_conditional() && verb != Verb::Amend {
            out.push_str(r#","orderFilter":"StopOrder""#);
        }
        if verb == Verb::Cancel {
            return Ok(());
        }
        let limit =
            if order.order_type == OrderType::Limit { item.price } else { self.bounded_price(market, order, now) };
        write!(out, r#","qty":"{}""#, item.qty)?;
        limit.map(|price| write!(out, r#","price":"{price}""#)).transpose()?;
        if verb == Verb::Amend {
            return Ok(());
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
        write!(
            out,
            r#","side":"{side}","orderType":"{kind}","timeInForce":"{life}","orderLinkId":"{}""#,
            self.link_id(item.id)
        )?;
        if spot && limit.is_none() {
            // A spot market buy is otherwise sized in the quote currency.
            out.push_str(r#","marketUnit":"baseCoin""#);
        }
        if order.reduce_only {
            out.push_str(r#","reduceOnly":true"#);
        }
        order.position_index.map(|index| write!(out, r#","positionIdx":{index}"#)).transpose()?;
        order.trigger_price.map(|price| write!(out, r#","triggerPrice":"{price}""#)).transpose()?;
        order.trigger_direction.map_or(Ok(()), |way| {
            write!(out, r#","triggerDirection":{}"#, if way == TriggerDirection::Rise { 1 } else { 2 })
        })
    }

    pub(super) fn report(&mut self, row: &Object<'_>, category: Category) -> Option<Report> {
        let (symbol, wire, reason) =
            (row.text("symbol"), self.wire_id(&row.text("orderLinkId")), row.text("rejectReason"));
        let listed = self.market_id(category, &symbol);
        let refusal = |code| Status::Rejected(Box::new(Error::from_venue(code, &reason, &reason)));
        let report = Report {
            // Other people's orders in markets that we do not list can still fill a cap that ours count against.
            market: listed.or_else(|| {
                self.markets.iter().position(|market| market.shares_scope(category, &symbol)).filter(|_| wire.is_none())
            }),
            venue_id: row.id("orderId")?,
            wire,
            status: match &*row.text("orderStatus") {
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
            conditional: row.positive("triggerPrice").is_some(),
            price: row.positive("price"),
            size: row.positive("qty"),
            filled: row.amount("cumExecQty"),
            updated_ms: row.whole("updatedTime"),
        };
        listed.inspect(|market| self.track_buy(*market, &report));
        Some(report)
    }

    fn track_buy(&mut self, market: usize, report: &Report) {
        let market = &mut self.markets[market];
        if market.category != Category::Spot || self.adventure_cap.is_none() {
            return;
        }
        let left = report.size.unwrap_or_default() - report.filled.unwrap_or_default();
        match report.price.filter(|_| {
            report.status.is_open() && report.side == Some(Side::Buy) && market.spot.buys.len() < MAX_TRACKED_BUYS
        }) {
            Some(price) => market.spot.buys.insert(report.venue_id.clone(), price * left.max(Decimal::ZERO)),
            None => market.spot.buys.remove(&report.venue_id),
        };
    }
}

/// `None` for funding and other rows that are no fill of an order.
pub(super) fn execution(row: &Object<'_>) -> Option<Execution> {
    Some(Execution {
        venue_id: row.id("orderId").filter(|_| row.text("execType") == "Trade")?,
        fill_id: row.id("execId")?,
        price: row.positive("execPrice")?,
        qty: row.positive("execQty")?,
        fee: row.decimal("execFee"),
        fee_asset: row.id("feeCurrency"),
        maker: row.flag("isMaker"),
        time_ms: row.whole("execTime"),
    })
}
