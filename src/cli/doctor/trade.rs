//! `--trade`: places, amends and cancels one post-only buy of the least size, far under the market.

use std::path::Path;
use std::time::Duration;

use ordergate_base::time::secs;
use ordergate_client::{Book, Client, Message};
use ordergate_protocol::{
    Amend, Decimal, ErrorCode, Event, Hello, MarketState, Name, OrderEvent, OrderRef, OrderState, Place, Request, Side,
    Subscription, to_step, word,
};
use ordergate_venue::Rules;
use ordergate_venue::checkup::Checkup;
use ordergate_venue::wildcard::is_wildcard;
use tokio::time::Instant;

use super::account::Patient;
use super::report::Report;
use crate::runner::Clock;

const STRATEGY: &str = "doctor";
const PATIENCE: Duration = secs(10);
/// How far under the best bid the order rests, in percent. Venues refuse prices that are much further away.
const DISTANCE: Decimal = Decimal::from_parts(5, 0, 0, false, 0);

/// The step that failed, and why, with what to do.
type Failure = (&'static str, String);

pub(super) async fn run(
    patient: &mut Patient<'_>,
    socket: &Path,
    market: Option<&Name>,
    report: &mut Report,
) -> anyhow::Result<()> {
    if let Some(market) = market {
        patient.take_on(market).await;
    }
    let status = patient.status().await?;
    let mut inspection = patient.inspect().await?;
    let settings = patient.settings;
    let is_trading = |name: &&Name| {
        !is_wildcard(name) && status.markets.get(*name).is_some_and(|market| market.state == MarketState::Trading)
    };
    let market = market.or_else(|| settings.venue.markets.iter().find(is_trading)).filter(is_trading);
    let Some((market, rules)) = market.and_then(|name| Some((name, inspection.markets.remove(name)?.rules?))) else {
        report.checkup.fail("place", "the market is not trading; mend that, or name another with --market");
        return Ok(());
    };
    let collar = settings.risk.as_ref().and_then(|risk| risk.price_collar_percent);
    let distance = collar.map_or(DISTANCE, |collar| DISTANCE.min(collar * Decimal::new(8, 1)));
    let trial = Trial { account: &settings.name, market, rules, distance };
    if let Err((step, why)) = trial.run(socket, &mut report.checkup).await {
        report.checkup.fail(step, why);
    }
    report.print()
}

struct Trial<'a> {
    account: &'a Name,
    market: &'a Name,
    rules: Rules,
    distance: Decimal,
}

/// The order's first price, the one that it is amended to, and the least size that is allowed at both.
fn terms(rules: &Rules, bid: Decimal, distance: Decimal) -> Option<(Decimal, Decimal, Decimal)> {
    let tick = rules.tick?;
    let first = to_step(bid.checked_mul(Decimal::ONE - distance / Decimal::ONE_HUNDRED)?, Some(tick), false);
    let second = Some((first - tick).normalize()).filter(|price| *price > Decimal::ZERO)?;
    let for_value = rules.min_value.unwrap_or_default().checked_div(second)?;
    let lot = rules.lot.or(rules.min_qty)?;
    Some((first, second, to_step(for_value.max(rules.min_qty.unwrap_or_default()).max(lot), Some(lot), true)))
}

impl Trial<'_> {
    /// Whatever step fails, the gateway cancels the order when this client is dropped.
    async fn run(&self, socket: &Path, checkup: &mut Checkup) -> Result<(), Failure> {
        let Trial { account, market, .. } = self;
        let mut client = Client::connect(socket, Hello::new(STRATEGY)).await.map_err(|error| {
            ("place", format!("{error}; the config must let this user be the strategy `{STRATEGY}`"))
        })?;
        let bid = self.best_bid(&mut client).await?;
        let (first, second, qty) = terms(&self.rules, bid, self.distance)
            .ok_or(("place", format!("{market} has no price under {bid}; name another with --market")))?;
        let id = format!("doctor-{}", Clock::new().now().millis());
        let position_index = checkup.hedged.contains(market).then_some(1);
        let ttl_ms = Some(5000);
        let place = Place {
            post_only: true,
            position_index,
            ttl_ms,
            ..Place::limit(account, market, &id, Side::Buy, first, qty)
        };
        let took = step("place", &mut client, Request::Place(place), |order| order.state == OrderState::Open).await?;
        checkup
            .ok("place", format!("a buy of {qty} {market} at {first}, under a bid of {bid}, rested after {took:.1?}"));

        let amend = Request::Amend(Amend { ttl_ms, ..Amend::new(account, &id, Some(second), None) });
        let is_amended = |order: &OrderEvent| order.state == OrderState::Open && order.price == Some(second);
        let amended = step("amend", &mut client, amend, is_amended).await;
        match amended {
            Ok(took) => checkup.ok("amend", format!("it moved to {second} after {took:.1?}")),
            Err((name, why)) => checkup.fail(name, why),
        }

        let order = client.call(Request::Order(OrderRef::new(account, &id))).await.ok();
        if let Some(order) = order.and_then(|reply| reply.orders?.pop()).filter(|order| order.state.is_final()) {
            checkup.note("cancel", format!("not tried, since the order is {} already", word(order.state)));
            return Ok(());
        }
        let cancel = Request::Cancel(OrderRef::new(account, &id));
        let cancelled = step("cancel", &mut client, cancel, |order| order.state == OrderState::Cancelled).await;
        let advice = format!("THE BUY OF {qty} {market} NEAR {first} MAY STILL BE OPEN; cancel it at the venue");
        let took = cancelled.map_err(|(name, why)| (name, format!("{why}. {advice}")))?;
        checkup.ok("cancel", format!("it was gone after {took:.1?}"));
        Ok(())
    }

    async fn best_bid(&self, client: &mut Client) -> Result<Decimal, Failure> {
        let mut book = Book::new(self.account, self.market);
        let read = async {
            client.call(Request::Subscribe(Subscription::new(self.account, self.market, "book"))).await?;
            loop {
                book.apply(&client.next().await?);
                if let Some((bid, _)) = book.bids().next() {
                    return Ok::<_, ordergate_client::Error>(bid);
                }
            }
        };
        match tokio::time::timeout(PATIENCE, read).await {
            Ok(bid) => bid.map_err(|error| ("place", format!("{error}; let the strategy `{STRATEGY}` use the market"))),
            Err(_) => {
                Err(("place", format!("{} has no bid to keep away from; name another with --market", self.market)))
            }
        }
    }
}

/// Makes a request, and waits until the order shows its effect.
async fn step(
    name: &'static str,
    client: &mut Client,
    request: Request,
    is_done: impl Fn(&OrderEvent) -> bool,
) -> Result<Duration, Failure> {
    let start = Instant::now();
    let watch = async {
        client.call(request).await.map_err(|error| advise(error.code(), &error.to_string()))?;
        loop {
            let Message::Event(Event::Order(order)) = client.next().await.map_err(|error| error.to_string())? else {
                continue;
            };
            if is_done(&order) {
                return Ok(start.elapsed());
            }
            let amend_error = if name == "amend" { order.amend_error.as_ref() } else { None };
            if let Some(error) = order.error.as_ref().or(amend_error) {
                return Err(advise(Some(error.code), &error.message));
            }
            if order.state.is_final() {
                return Err(format!("the order is {}, with {} filled", word(order.state), order.filled));
            }
        }
    };
    let silent =
        || Err(format!("no effect in {PATIENCE:?}; run doctor again to see whether the account is banned or down"));
    tokio::time::timeout(PATIENCE, watch).await.unwrap_or_else(|_| silent()).map_err(|why| (name, why))
}

fn advise(code: Option<ErrorCode>, message: &str) -> String {
    let advice = match code {
        Some(ErrorCode::InsufficientFunds) => "put enough for one least order into the account",
        Some(ErrorCode::Halted) => "lift the halt with `ordergate resume`",
        Some(ErrorCode::VenueRejected) => "check that the key and the account may trade this market",
        _ => "mend that, or name another market with --market",
    };
    format!("{message}; {advice}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_is_the_least_that_both_its_prices_allow() {
        let number = |text: &str| text.parse::<Decimal>().unwrap();
        let [tick, lot, min_value] = ["0.5", "0.01", "95"].map(|text| Some(number(text)));
        let rules = Rules { tick, lot, min_value, ..Rules::default() };
        // One lot would do at 95, and not at 94.5.
        assert_eq!(terms(&rules, number("100.2"), DISTANCE), Some((number("95"), number("94.5"), number("1.01"))));
        assert_eq!(terms(&rules, number("1"), DISTANCE), None);
    }
}
