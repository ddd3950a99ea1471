//! The positions' entries and the orders' fills, as the journal keeps them and as their owners hear of them.

use ordergate_protocol::{Event, FillEvent, Name, PositionCause, PositionEvent};
use ordergate_records::{HoldingRow, PositionRow, Record, Saved, TradeRow};
use ordergate_venue::{Execution, Leg, Venue};

use super::markets::Markets;
use super::orders::Order;
use super::positions::{Booked, Contract, Entry, FillKey, Holding, Positions, Trade};
use super::view::View;

/// By market.
pub(super) fn contracts(venue: &dyn Venue) -> Vec<Contract> {
    let markets = venue.profile().markets.iter().enumerate();
    let contracts = markets.map(|(market, spec)| {
        let [base, quote] = venue.assets(market);
        let lot = venue.rules(market).and_then(|rules| rules.lot);
        Contract { name: spec.name.clone(), inverse: spec.inverse, is_spot: !spec.has_position, lot, base, quote }
    });
    contracts.collect()
}

pub(super) fn restore(positions: &mut Positions, markets: &Markets, account: &Name, saved: &Saved) {
    for row in saved.positions.iter().filter(|row| row.position.account == *account) {
        let HoldingRow { position, position_index, entry_price } = row;
        if let (Some(market), Ok(qty)) = (markets.find(&position.market), position.qty.parse()) {
            let entry_price = entry_price.as_ref().and_then(|price| price.parse().ok());
            positions.restore(&position.strategy, Leg::at(market, Some(*position_index)), Holding { qty, entry_price });
        }
    }
    for row in saved.trades.iter().filter(|row| row.account == *account) {
        if let (Some(market), Ok(change)) = (markets.find(&row.market), row.change.parse()) {
            let trade = Booked {
                owner: row.strategy.clone(),
                leg: Leg::at(market, Some(row.position_index)),
                change,
                price: row.price.as_ref().and_then(|price| price.parse().ok()),
                time_ms: row.time_ms,
                is_close: row.is_close,
                fill: FillKey { venue_id: row.venue_order_id.clone(), fill_id: row.fill_id.clone() },
            };
            positions.restore_trade(row.number, trade);
        }
    }
}

pub(super) fn holding_record(view: &View<'_>, Entry { owner, leg, holding, .. }: &Entry) -> Record {
    Record::Holding(HoldingRow {
        position: PositionRow {
            strategy: owner.clone(),
            account: view.name().clone(),
            market: view.market_name(leg.market).clone(),
            qty: holding.qty.to_string(),
        },
        position_index: leg.kind.index().unwrap_or(0),
        entry_price: holding.entry_price.map(|price| price.to_string()),
    })
}

/// `number` counts the account's trades.
pub(super) fn trade_record(view: &View<'_>, number: u64, trade: Booked) -> Record {
    Record::Trade(TradeRow {
        account: view.name().clone(),
        number,
        strategy: trade.owner,
        market: view.market_name(trade.leg.market).clone(),
        position_index: trade.leg.kind.index().unwrap_or(0),
        change: trade.change.to_string(),
        price: trade.price.map(|price| price.to_string()),
        time_ms: trade.time_ms,
        is_close: trade.is_close,
        venue_order_id: trade.fill.venue_id,
        fill_id: trade.fill.fill_id,
    })
}

pub(super) fn position_event(view: &View<'_>, seq: u64, cause: PositionCause, entry: Entry) -> Event {
    let Trade { price, fill, fee, fee_asset, time_ms } = entry.trade;
    Event::Position(PositionEvent {
        seq,
        strategy: None,
        account: view.name().clone(),
        market: view.market_name(entry.leg.market).clone(),
        position_index: entry.leg.kind.index(),
        cause,
        change: entry.change,
        qty: entry.holding.qty,
        price,
        fill_id: fill.map(|fill| fill.fill_id),
        fee,
        fee_asset,
        time_ms,
    })
}

pub(super) fn fill_event(order: &Order, seq: u64, fill: Execution) -> Event {
    let place = order.place();
    Event::Fill(FillEvent {
        seq,
        strategy: None,
        account: place.account.clone(),
        market: place.market.clone(),
        position_index: place.position_index,
        client_order_id: place.client_order_id.clone(),
        fill_id: fill.fill_id,
        side: place.side,
        price: fill.price,
        qty: fill.qty,
        fee: fill.fee,
        fee_asset: fill.fee_asset,
        base_fee: (!fill.base_fee.is_zero()).then_some(fill.base_fee),
        rebate: fill.rebate.as_ref().map(|(amount, _)| *amount),
        rebate_asset: fill.rebate.and_then(|(_, asset)| asset),
        maker: fill.maker,
        time_ms: fill.time_ms,
    })
}
