//! Quotes one order on each side of the book, and moves them with it.
//!
//! `cargo run --example market_maker -- SOCKET [MARKET] [UPDATES]`

use std::time::{SystemTime, UNIX_EPOCH};

use ordergate::client::{Book, Client, Error, Message};
use ordergate::protocol::{Amend, Decimal, Event, Hello, Name, OrderState, Place, Request, Side, Subscription};

const ACCOUNT: &str = "main";
/// How many levels behind the best price it quotes.
const DEPTH: usize = 3;

struct Quote {
    id: Name,
    price: Decimal,
    open: bool,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = std::env::args().skip(1);
    let socket = args.next().ok_or("usage: market_maker SOCKET [MARKET] [UPDATES]")?;
    let market = args.next().unwrap_or("ETH-USDT".into());
    let updates: u64 = args.next().map_or(Ok(20), |count| count.parse())?;

    // If this process dies or hangs, the gateway cancels its orders.
    let mut hello = Hello::new("example-rs");
    hello.heartbeat_ms = Some(5000);
    let mut client = Client::connect(socket, hello).await?;
    client.call(Request::Subscribe(Subscription::new(ACCOUNT, &market, "book"))).await?;
    // A client order id names one order for good, so each run needs its own.
    let run = SystemTime::now().duration_since(UNIX_EPOCH)?.as_millis();
    let (mut book, mut quotes, mut sent) = (Book::new(ACCOUNT, &market), [None::<Quote>, None], 0);

    while sent < updates {
        let message = client.next().await?;
        match &message {
            Message::Event(Event::Fill(fill)) => println!("filled {} at {}", fill.qty, fill.price),
            Message::Event(Event::Order(order)) => {
                println!("{} {:?} at {}", order.client_order_id, order.state, order.price.unwrap_or_default());
                for quote in &mut quotes {
                    quote.take_if(|quote| quote.id == order.client_order_id && order.state.is_final());
                    if let Some(quote) = quote.as_mut().filter(|quote| quote.id == order.client_order_id) {
                        (quote.price, quote.open) =
                            (order.price.unwrap_or(quote.price), order.state == OrderState::Open);
                    }
                }
            }
            _ => {}
        }
        if !book.apply(&message) {
            continue;
        }
        for (side, level, quote) in [(Side::Buy, book.bids().nth(DEPTH), 0), (Side::Sell, book.asks().nth(DEPTH), 1)] {
            let Some((price, _)) = level else { continue };
            let id = quotes[quote].as_ref().map_or_else(|| format!("{run}-{sent}").into(), |quote| quote.id.clone());
            let request = match &quotes[quote] {
                None => {
                    let mut place = Place::limit(ACCOUNT, &market, &id, side, price, Decimal::new(1, 1));
                    place.post_only = true;
                    Request::Place(place)
                }
                Some(old) if old.open && old.price != price => {
                    Request::Amend(Amend::new(ACCOUNT, &id, Some(price), None))
                }
                Some(_) => continue,
            };
            sent += 1;
            match client.call(request).await {
                Ok(_) => quotes[quote] = Some(Quote { id, price, open: false }),
                Err(Error::Refused(why)) => println!("refused: {why}"),
                Err(error) => return Err(error.into()),
            }
        }
    }
    Ok(())
}
