//! An account that the tests of the deciding parts fill by hand, and then show to a part.

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Name, OrderType, Place, Side, TriggerDirection};
use ordergate_records::Saved;
use ordergate_venue::{Leg, Outcome};

use super::Account;
use crate::admission::Admission;
use crate::orders::{Clearance, NewOrder, OrderKey, Terms};
use crate::positions::Holding;
use crate::shared::Shared;
use crate::testing::{BYBIT, account};
use crate::view::View;

pub const MARKET: &str = "linear:ETHUSDT";
const START: Time = Time(1_000_000_000);

pub struct Desk {
    account: Account,
    pub shared: Shared,
}

pub fn limit(id: &str, side: Side, qty: u32) -> Place {
    let price = if side == Side::Buy { 2400 } else { 2600 };
    Place::limit("main", MARKET, id, side, price.into(), qty.into())
}

/// Of a long position.
pub fn close(id: &str, qty: u32) -> Place {
    Place { reduce_only: true, order_type: OrderType::Market, price: None, ..limit(id, Side::Sell, qty) }
}

/// Of a long position.
pub fn stop(id: &str, qty: u32) -> Place {
    Place { trigger_price: Some(2000.into()), trigger_direction: Some(TriggerDirection::Fall), ..close(id, qty) }
}

impl Desk {
    /// With these long positions in its one market.
    pub fn holding(positions: &[(&str, u32)]) -> Desk {
        let saved = Saved::default();
        let mut shared = Shared::new(START, &saved, false, 1);
        let mut account = Account::new(0, account(&BYBIT, &[MARKET]), &[MARKET.into()], &saved, &mut shared).unwrap();
        for (strategy, qty) in positions {
            let holding = Holding { qty: Decimal::from(*qty), entry_price: None };
            account.edit(&mut shared, |books| books.positions.restore(&Name::new(strategy), Leg::net(0), holding));
        }
        Desk { account, shared }
    }

    pub fn view(&self) -> View<'_> {
        self.account.view(&self.shared)
    }

    pub fn admission(&mut self) -> Admission<'_> {
        let Desk { account, shared } = self;
        admission!(account, shared)
    }

    /// Without any check.
    pub fn queue(&mut self, strategy: &str, place: Place, clearance: Clearance) -> OrderKey {
        let terms = Terms::of(&place);
        let deadline = START + secs(1);
        let order = NewOrder {
            strategy: strategy.into(),
            place: place.into(),
            parent: None,
            market: 0,
            terms,
            deadline,
            clearance,
        };
        self.account.enqueue(&mut self.shared, order)
    }

    /// An order that the venue holds, and that counts as what it is.
    pub fn rest(&mut self, strategy: &str, place: Place) -> OrderKey {
        let terms = Terms::of(&place);
        let key = self.queue(strategy, place, Clearance::default());
        self.account.edit(&mut self.shared, |books| {
            let wire = books.ids.next_id();
            books.orders.send(key, START, wire, terms, terms.qty);
            books.orders.on_outcome(START, wire, Outcome::Received(Some(key.to_string().into())));
        });
        self.account.classify_restored(&mut self.shared, key);
        key
    }
}
