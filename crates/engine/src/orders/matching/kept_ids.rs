//! Orders whose client id went to the venue unchanged. Others may have used it as well.

use ordergate_base::time::Time;
use ordergate_venue::Report;
use ordergate_venue::wire::WireId;

use crate::orders::table::Table;

/// How far the venue's clock may be from our idea of it.
const CLOCK_DOUBT_MS: u64 = 5000;

/// The place that made the report's order, if that is one of ours whose venue id has yet to be heard. `venue_ms` gives
/// the venue's time.
pub(super) fn place_of(table: &Table, report: &Report, venue_ms: impl Fn(Time) -> Option<u64>) -> Option<WireId> {
    let order = table.get(table.by_kept_id(report.native_id.as_ref()?)?)?;
    let first = order.venue_orders.first().filter(|first| first.venue_id.is_none() && order.is_working())?;
    let is_older = report.updated_ms.zip(venue_ms(first.sent)).is_some_and(|(at, sent)| at + CLOCK_DOUBT_MS < sent);
    let is_alike = report.market == Some(order.market) && report.side == Some(order.place.side) && !report.elsewhere;
    (is_alike && !is_older).then_some(first.wire)
}
