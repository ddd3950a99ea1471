//! The gateway's connection to the account's private stream, and who gets each of its rows.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::rc::{Rc, Weak};
use std::time::Duration;

use ordergate_base::time::secs;
use ordergate_protocol::Name;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::Outbox;
use crate::account::Account;
use crate::bots::Caller;
use crate::ledger::Order;
use crate::ownership::{Booking, View, booking_of, is_gateway_id};
use crate::record::Record;

const MAX_PARKED: usize = 1024;
const PARKED_LIFE: Duration = secs(60);

#[derive(Default)]
pub struct PrivateStream {
    /// How often the gateway's connection has been lost, which numbers the present one.
    losses: Cell<u64>,
    is_up: Cell<bool>,
    came_up: Notify,
    subscribers: RefCell<Vec<Weak<Subscriber>>>,
    /// Rows of orders whose owner is not known, or whose fills are not booked yet, oldest first.
    /// An execution can come before any word of its order.
    parked: RefCell<VecDeque<Parked>>,
}

/// A bot's socket that gets rows of the stream.
pub struct Subscriber {
    pub bot: Rc<Caller>,
    pub outbox: Rc<Outbox>,
    /// By the venue's names.
    pub topics: RefCell<BTreeSet<String>>,
}

struct Parked {
    venue_id: Name,
    since: Instant,
    /// A frame with only this row.
    frame: String,
}

/// Who gets a row of an order or an execution.
pub enum Audience {
    Owner(Rc<Order>),
    /// Each bot whose share it has changed.
    Holders,
}

impl Audience {
    /// `None` if the bot is not among them.
    pub fn view_for(&self, account: &Account, bot: &Caller, record: &Record<'_>) -> Option<View> {
        match self {
            Audience::Owner(order) => (order.bot == bot.name).then(|| View::Own(Some(order.clone()))),
            Audience::Holders => match booking_of(&account.positions.borrow().books, bot, record) {
                Booking::Own(view) => Some(view),
                Booking::Others | Booking::Unknown => None,
            },
        }
    }
}

impl PrivateStream {
    /// Names the gateway's present connection, while it has one.
    pub fn connection(&self) -> Option<u64> {
        self.is_up.get().then(|| self.losses.get())
    }

    pub(super) async fn is_up_by(&self, deadline: Instant) -> bool {
        let came_up = self.came_up.notified();
        self.is_up.get() || timeout_at(deadline, came_up).await.is_ok()
    }

    pub(crate) fn on_up(&self) {
        self.is_up.set(true);
        self.came_up.notify_waiters();
    }

    /// The venue replays nothing, so a bot reads its orders again when its socket closes. It has to do that now.
    pub(crate) fn on_lost(&self, why: &str) {
        self.is_up.set(false);
        self.losses.update(|count| count + 1);
        self.parked.take();
        for subscriber in self.subscribers.take().iter().filter_map(Weak::upgrade) {
            subscriber.outbox.close(why);
        }
    }

    /// The subscriber leaves when its socket drops it.
    pub fn join(&self, subscriber: &Rc<Subscriber>) {
        let mut subscribers = self.subscribers.borrow_mut();
        let new = Rc::downgrade(subscriber);
        subscribers.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&new));
        subscribers.push(new);
    }

    pub fn for_each_subscriber(&self, send: impl Fn(&Subscriber)) {
        for subscriber in self.subscribers.borrow().iter().filter_map(Weak::upgrade) {
            send(&subscriber);
        }
    }

    /// Takes in a row, and says who gets it now. A row whose owner may still become known is parked: the dialect is
    /// then given the frame that `frame_of_row` writes, as if the venue had sent it again.
    pub fn on_record(
        &self,
        account: &Account,
        record: &Record<'_>,
        frame_of_row: impl FnOnce() -> String,
    ) -> Option<Audience> {
        if record.is_payment() {
            return Some(Audience::Holders);
        }
        let venue_id = record.venue_id.as_ref()?;
        if let Some(order) = account.ledger.borrow().find_at_venue(venue_id) {
            order.keep(record, self.losses.get());
            return Some(Audience::Owner(order));
        }
        let booked = account.positions.borrow().books.booked(venue_id, record.fill_id());
        if !record.filled().is_zero() && booked >= record.filled() {
            return Some(Audience::Holders);
        }
        if !is_gateway_id(&record.client_id) {
            self.park(venue_id.clone(), frame_of_row());
        }
        None
    }

    fn park(&self, venue_id: Name, frame: String) {
        let mut parked = self.parked.borrow_mut();
        let now = Instant::now();
        while parked.len() >= MAX_PARKED || parked.front().is_some_and(|oldest| now > oldest.since + PARKED_LIFE) {
            parked.pop_front();
        }
        parked.push_back(Parked { venue_id, since: now, frame });
    }

    /// The frames that are parked for an order, oldest first.
    pub(crate) fn take_parked(&self, venue_id: &Name) -> Vec<String> {
        let mut frames = Vec::new();
        self.parked.borrow_mut().retain_mut(|row| {
            let is_taken = row.venue_id == *venue_id;
            if is_taken {
                frames.push(std::mem::take(&mut row.frame));
            }
            !is_taken
        });
        frames
    }
}
