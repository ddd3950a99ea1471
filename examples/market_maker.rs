//! Quotes both sides of any market, leans against its position, and guards that with a stop where the venue has stops.
//!
//! `cargo run --example market_maker -- SOCKET [MARKET] [UPDATES]`
//!
//! It needs only the crates `ordergate-client` and `tokio`, with the features `macros` and `rt`.
//!
//! It ends after `UPDATES` places and amends of quotes. However it ends, its quotes go and its stop stays.
//! It is not written for an account in hedge mode.

use std::time::{SystemTime, UNIX_EPOCH};

use ordergate_client::protocol::{
    Amend, Decimal, Event, Hello, MarketInfo, Name, OrderEvent, OrderRef, OrderState, Place, Request, Side, StateQuery,
    Subscription,
};
use ordergate_client::{Client, Error, Message};

const ACCOUNT: &str = "main";
/// What one quote is worth, in the quote currency.
const QUOTE_VALUE: Decimal = Decimal::from_parts(250, 0, 0, false, 0);
/// With a position of this many quotes, it stops adding to it.
const MAX_QUOTES_HELD: Decimal = Decimal::TEN;
/// As fractions of the mid price: 1 basis point, 0.2 of one for each quote held, and 2%.
const HALF_SPREAD: Decimal = Decimal::from_parts(1, 0, 0, false, 4);
const SKEW: Decimal = Decimal::from_parts(2, 0, 0, false, 5);
const STOP_DISTANCE: Decimal = Decimal::from_parts(2, 0, 0, false, 2);

/// One of its orders that is not final.
struct Order {
    id: Name,
    side: Side,
    /// Of a stop, the trigger.
    price: Decimal,
    qty: Decimal,
    /// No request for it is under way.
    settled: bool,
}

impl From<&OrderEvent> for Order {
    fn from(event: &OrderEvent) -> Order {
        let id = event.client_order_id.clone();
        let price = event.trigger_price.or(event.price).unwrap_or_default();
        Order { id, side: event.side, price, qty: event.qty, settled: event.state == OrderState::Open }
    }
}

struct MarketMaker {
    client: Client,
    market: MarketInfo,
    /// The best bid and ask, while the feed is up.
    best: Option<(Decimal, Decimal)>,
    /// Its own, once that is known.
    position: Option<Decimal>,
    bid: Option<Order>,
    ask: Option<Order>,
    stop: Option<Order>,
    /// A client order id names one order for good, so these count up from the time of the start.
    last_id: u128,
    updates: u64,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = std::env::args().skip(1);
    let socket = args.next().ok_or("usage: market_maker SOCKET [MARKET] [UPDATES]")?;
    let name = args.next();
    let updates = args.next().map_or(Ok(20), |count| count.parse())?;

    // If this process dies or hangs, the gateway cancels its quotes.
    let mut hello = Hello::new("example-rs");
    hello.heartbeat_ms = Some(5000);
    let mut client = Client::connect(socket, hello).await?;
    let mut query = StateQuery::new(ACCOUNT);
    query.market = name.map(Name::new);
    let markets = client.call(Request::Markets(query)).await?.markets.unwrap_or_default();
    let market = markets.into_iter().next().ok_or("the account has no market yet; name one")?;
    client.call(Request::Subscribe(Subscription::new(ACCOUNT, &market.market, "bbo"))).await?;
    client.call(Request::Subscribe(Subscription::new(ACCOUNT, "", "positions"))).await?;

    let orders = client.call(Request::Orders).await?.orders.unwrap_or_default();
    let last_id = SystemTime::now().duration_since(UNIX_EPOCH)?.as_micros();
    let mut maker = MarketMaker {
        client,
        market,
        best: None,
        position: None,
        bid: None,
        ask: None,
        stop: None,
        last_id,
        updates: 0,
    };
    for order in &orders {
        maker.adopt(order);
    }
    while maker.updates < updates {
        let message = maker.client.next().await?;
        if maker.hear(message) {
            maker.guard().await?;
            maker.quote(Side::Buy).await?;
            maker.quote(Side::Sell).await?;
        }
    }
    Ok(())
}

impl MarketMaker {
    /// Returns whether the prices, the position or the stop have changed.
    fn hear(&mut self, message: Message) -> bool {
        match message {
            Message::Reconnected => self.best = None,
            Message::Warning(warning) => {
                eprintln!("warning: {warning}");
                return false;
            }
            Message::Event(Event::Bbo(bbo)) => self.best = bbo.bid.zip(bbo.ask),
            Message::Event(Event::Positions(event)) => {
                let legs = event.positions.iter().filter(|leg| leg.market == self.market.market);
                self.position = Some(legs.map(|leg| leg.own).sum());
            }
            Message::Event(Event::Order(order)) => {
                self.hear_of(&order);
                return order.protective && order.state == OrderState::Open;
            }
            _ => return false,
        }
        true
    }

    fn hear_of(&mut self, event: &OrderEvent) {
        let why = event.error.as_ref().map_or(String::new(), |error| format!(": {error}"));
        println!("{} {:?} at {}{why}", event.client_order_id, event.state, event.price.unwrap_or_default());
        // Where a stop cannot be amended, the gateway shrinks it by placing another, whose parent it is.
        let is_about = |order: &Order| order.id == event.client_order_id || Some(&order.id) == event.parent.as_ref();
        for slot in [&mut self.bid, &mut self.ask, &mut self.stop] {
            if slot.as_ref().is_some_and(is_about) {
                *slot = if event.state.is_final() { None } else { Some(Order::from(event)) };
            }
        }
        self.adopt(event);
    }

    /// Takes over a stop that an earlier run or the gateway has placed.
    fn adopt(&mut self, order: &OrderEvent) {
        if order.protective && order.state == OrderState::Open && order.market == self.market.market {
            self.stop.get_or_insert_with(|| Order::from(order));
        }
    }

    /// Keeps one stop for the whole position. When that shrinks or ends, the gateway sees to the stop.
    async fn guard(&mut self) -> Result<(), Error> {
        let (Some((bid, ask)), Some(position)) = (self.best, self.position) else { return Ok(()) };
        let (side, best, factor) = if position > Decimal::ZERO {
            (Side::Sell, bid, Decimal::ONE - STOP_DISTANCE)
        } else {
            (Side::Buy, ask, Decimal::ONE + STOP_DISTANCE)
        };
        let qty = self.market.round_qty(position.abs());
        let old = self.stop.as_ref().filter(|stop| stop.side == side);
        // A larger stop keeps the trigger, which would otherwise run away from a losing position.
        let trigger = old.map_or(self.market.round_price(side, best * factor), |stop| stop.price);
        let limit = self.market.round_price(side, trigger * factor);
        let is_going_off = if side == Side::Sell { best <= trigger } else { best >= trigger };
        let is_guarded = old.is_some_and(|stop| stop.qty >= qty || is_going_off);
        if is_guarded || !self.market.takes("protective") || !self.market.is_large_enough(limit, qty) {
            return Ok(());
        }
        // The cancel and the place leave in one write.
        if let Some(old) = self.stop.take() {
            self.client.send(Request::Cancel(OrderRef::new(ACCOUNT, &old.id)));
        }
        let mut place = self.new_order(side, limit, qty);
        place.trigger_price = Some(trigger);
        place.protective = true;
        self.stop = self.place(place).await?;
        Ok(())
    }

    /// A long position lowers both quotes, so that the ask fills sooner and the bid later. `None` is no quote.
    fn wanted(&self, side: Side) -> Option<(Decimal, Decimal)> {
        let ((bid, ask), position) = (self.best?, self.position?);
        let mid = (bid + ask) / Decimal::TWO;
        let qty = self.market.round_qty(if self.market.inverse { QUOTE_VALUE } else { QUOTE_VALUE / mid });
        let held = position.checked_div(qty)?.clamp(-MAX_QUOTES_HELD, MAX_QUOTES_HELD);
        let center = mid * (Decimal::ONE - SKEW * held);
        // It adds nothing to a position whose stop was refused.
        let most = if self.market.takes("protective") && self.stop.is_none() { Decimal::ONE } else { MAX_QUOTES_HELD };
        let (price, is_full) = match side {
            Side::Buy => ((center - mid * HALF_SPREAD).min(bid), held >= most),
            Side::Sell => ((center + mid * HALF_SPREAD).max(ask), held <= -most),
        };
        let price = self.market.round_price(side, price);
        (!is_full && self.market.is_large_enough(price, qty)).then_some((price, qty))
    }

    async fn quote(&mut self, side: Side) -> Result<(), Error> {
        let quote = match (self.quote_on(side).take(), self.wanted(side)) {
            (None, Some((price, qty))) => {
                self.updates += 1;
                let mut place = self.new_order(side, price, qty);
                place.post_only = true;
                self.place(place).await?
            }
            (Some(old), Some((price, _))) if old.settled && old.price != price => {
                self.updates += 1;
                // Not every order can be amended. One that cannot is replaced.
                if !self.try_call(Request::Amend(Amend::new(ACCOUNT, &old.id, Some(price), None))).await? {
                    self.client.send(Request::Cancel(OrderRef::new(ACCOUNT, &old.id)));
                }
                Some(Order { settled: false, ..old })
            }
            (Some(old), None) if old.settled => {
                self.client.send(Request::Cancel(OrderRef::new(ACCOUNT, &old.id)));
                Some(Order { settled: false, ..old })
            }
            (old, _) => old,
        };
        *self.quote_on(side) = quote;
        Ok(())
    }

    fn quote_on(&mut self, side: Side) -> &mut Option<Order> {
        match side {
            Side::Buy => &mut self.bid,
            Side::Sell => &mut self.ask,
        }
    }

    fn new_order(&mut self, side: Side, price: Decimal, qty: Decimal) -> Place {
        self.last_id += 1;
        Place::limit(ACCOUNT, &self.market.market, &self.last_id.to_string(), side, price, qty)
    }

    async fn place(&mut self, place: Place) -> Result<Option<Order>, Error> {
        let id = place.client_order_id.clone();
        let price = place.trigger_price.or(place.price).unwrap_or_default();
        let order = Order { id, side: place.side, price, qty: place.qty, settled: false };
        Ok(self.try_call(Request::Place(place)).await?.then_some(order))
    }

    /// Returns whether the gateway took the request.
    async fn try_call(&mut self, request: Request) -> Result<bool, Error> {
        match self.client.call(request).await {
            Ok(_) => Ok(true),
            Err(Error::Refused(why)) => {
                println!("refused: {why}");
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }
}
