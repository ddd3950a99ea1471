//! The worst prices that a flatten accepts. Each is set once, so that repeating a close does not follow a falling market.

use std::collections::{BTreeMap, BTreeSet};

use ordergate_base::time::ms;
use ordergate_client::{Client, Message};
use ordergate_protocol::{BboEvent, Decimal, Event, Name, PositionStatus, Request, Subscription};
use tokio::time::{Instant, timeout_at};

const MOST_HALVINGS: u32 = 6;

/// An account and a market.
type Book = (Name, Name);

pub(super) struct Bounds {
    max_slippage: Decimal,
    /// The price that the operator has named.
    given: Option<Decimal>,
    subscribed: BTreeSet<Book>,
    books: BTreeMap<Book, BboEvent>,
    /// With whether it is for sells.
    limits: BTreeMap<(Book, bool), Decimal>,
}

impl Bounds {
    pub fn new(max_slippage: Decimal, given: Option<Decimal>) -> Bounds {
        Bounds { max_slippage, given, subscribed: BTreeSet::new(), books: BTreeMap::new(), limits: BTreeMap::new() }
    }

    /// Follows the books until then.
    pub async fn listen(&mut self, client: &mut Client, until: Instant) -> anyhow::Result<()> {
        while let Ok(message) = timeout_at(until, client.next()).await {
            if let Message::Event(Event::Bbo(bbo)) = message? {
                self.books.insert((bbo.account.clone(), bbo.market.clone()), bbo);
            }
            if Instant::now() >= until {
                break;
            }
        }
        Ok(())
    }

    /// The limit of an order that closes the position, or why none is worth sending now. A venue may refuse a price that is
    /// far from its own, so each of the `refusals` halves the distance.
    pub async fn limit_for(
        &mut self,
        client: &mut Client,
        position: &PositionStatus,
        refusals: u32,
    ) -> anyhow::Result<Result<Decimal, String>> {
        let book = (position.account.clone(), position.market.clone());
        if self.subscribed.insert(book.clone()) {
            client.call(Request::Subscribe(Subscription::new(&position.account, &position.market, "bbo"))).await?;
            self.listen(client, Instant::now() + ms(5)).await?;
        }
        Ok(self.limit(book, position.qty > Decimal::ZERO, refusals))
    }

    fn limit(&mut self, book: Book, sells: bool, refusals: u32) -> Result<Decimal, String> {
        let best = self.books.get(&book).and_then(|bbo| if sells { bbo.bid } else { bbo.ask });
        let share = if sells { Decimal::ONE - self.max_slippage } else { Decimal::ONE + self.max_slippage };
        let key = (book, sells);
        if let Some(price) = self.given.or(best) {
            self.limits.entry(key.clone()).or_insert((price * share).round_dp(12).normalize());
        }
        let Some(limit) = self.limits.get(&key).copied() else {
            return Err("the market has no live price; name one with --market and --price".into());
        };
        match best {
            Some(best) if (sells && best < limit) || (!sells && best > limit) => {
                Err(format!("the best price is {best}, beyond the {limit} that --max-slippage allows"))
            }
            Some(best) => Ok((best + (limit - best) / Decimal::from(1 << refusals.min(MOST_HALVINGS))).round_dp(12)),
            None => Ok(limit),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_stays_where_the_first_price_put_it() {
        let book = (Name::new("main"), Name::new("M"));
        let mut bounds = Bounds::new(Decimal::new(1, 2), None);
        let mut limit_at = |bid: Option<u32>| {
            let bbo = serde_json::json!({"account": "main", "market": "M", "bid": bid.map(Decimal::from)});
            bounds.books.insert(book.clone(), serde_json::from_value(bbo).unwrap());
            bounds.limit(book.clone(), true, 0).ok()
        };
        let limit = Some(Decimal::from(990));
        assert_eq!(
            [None, Some(1000), Some(995), Some(989), None].map(&mut limit_at),
            [None, limit, limit, None, limit]
        );
    }
}
