//! Deals the account's private stream out to the bots: orders and executions to their owner, the rest to all.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::rc::{Rc, Weak};

use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::Outbox;
use crate::base::time::secs;
use crate::json::object::{Object, quote};
use crate::native::bots::Bot;
use crate::native::ledger::Ledger;
use crate::native::terms::is_gateway_id;
use crate::protocol::Name;

const MAX_PARKED: usize = 1024;

#[derive(Default)]
pub(in crate::native) struct PrivateStream {
    /// How often the gateway's connection has been lost, and whether it is up.
    losses: Cell<u64>,
    is_up: Cell<bool>,
    came_up: Notify,
    subscribers: RefCell<Vec<Weak<Subscriber>>>,
    /// Rows of orders whose owner is not known, oldest first. An execution can come before any word of its order.
    parked: RefCell<VecDeque<Parked>>,
}

pub(super) struct Subscriber {
    pub bot: Rc<Bot>,
    pub outbox: Rc<Outbox>,
    pub topics: RefCell<BTreeSet<String>>,
}

struct Parked {
    venue_id: Name,
    since: Instant,
    /// A frame with only this row.
    frame: String,
}

/// Whether it is the venue's own doing to a position, such as funding or a liquidation. Positions are the account's.
pub(in crate::native) fn concerns_every_bot(row: &Object<'_>) -> bool {
    let forced = ["CreateByLiq", "CreateByTakeOver_PassThrough", "CreateByAdl_PassThrough"];
    matches!(&*row.text("execType"), "Funding" | "BustTrade" | "AdlTrade" | "Delivery" | "Settle" | "CorporateAction")
        || forced.contains(&&*row.text("createType"))
}

fn with_rows(frame: &Object<'_>, topic: &str, rows: &[&str]) -> String {
    let (id, time) = (frame.raw("id").unwrap_or("\"\""), frame.raw("creationTime").unwrap_or("0"));
    format!(r#"{{"id":{id},"topic":{},"creationTime":{time},"data":[{}]}}"#, quote(topic), rows.join(","))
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

    pub fn on_up(&self) {
        self.is_up.set(true);
        self.came_up.notify_waiters();
    }

    /// Bybit replays nothing, so a bot reads its orders again when its socket closes. It has to do that now.
    pub fn on_lost(&self) {
        self.is_up.set(false);
        self.losses.update(|count| count + 1);
        self.parked.take();
        for subscriber in self.subscribers.take().iter().filter_map(Weak::upgrade) {
            subscriber.outbox.close("the connection to Bybit was lost");
        }
    }

    pub(super) fn join(&self, subscriber: &Rc<Subscriber>) {
        let (mut subscribers, new) = (self.subscribers.borrow_mut(), Rc::downgrade(subscriber));
        subscribers.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&new));
        subscribers.push(new);
    }

    pub fn on_frame(&self, ledger: &Ledger, text: &str) {
        let frame = Object::parse(text);
        let (topic, mut rows) = (frame.text("topic"), Vec::new());
        for text in frame.array("data").unwrap_or_default() {
            let row = Object::parse(text);
            if !matches!(&*topic, "order" | "execution") || concerns_every_bot(&row) {
                rows.push((None, row, text));
                continue;
            }
            let Some(venue_id) = row.id("orderId") else { continue };
            let Some(order) = ledger.find_at_venue(&venue_id) else {
                if !is_gateway_id(&row.text("orderLinkId")) {
                    self.park(venue_id, with_rows(&frame, &topic, &[text]));
                }
                continue;
            };
            match row.id("execId") {
                Some(id) => order.keep_execution(id, text),
                None => order.keep_row(text, self.losses.get()),
            }
            rows.push((Some(order.bot.clone()), row, text));
        }
        for subscriber in self.subscribers.borrow().iter().filter_map(Weak::upgrade) {
            for wanted in subscriber.topics.borrow().iter() {
                let (kind, category) = wanted.split_once('.').unwrap_or((wanted, ""));
                let is_wanted = |(owner, row, _): &&(Option<Name>, Object<'_>, &str)| {
                    owner.as_ref().is_none_or(|owner| *owner == subscriber.bot.name)
                        && (category.is_empty() || row.text("category") == category)
                };
                let own: Vec<_> =
                    rows.iter().filter(|_| kind == topic).filter(is_wanted).map(|(.., text)| *text).collect();
                if !own.is_empty() {
                    subscriber.outbox.push(with_rows(&frame, wanted, &own).into());
                }
            }
        }
    }

    fn park(&self, venue_id: Name, frame: String) {
        let (mut parked, now) = (self.parked.borrow_mut(), Instant::now());
        while parked.len() >= MAX_PARKED || parked.front().is_some_and(|oldest| now > oldest.since + secs(60)) {
            parked.pop_front();
        }
        parked.push_back(Parked { venue_id, since: now, frame });
    }

    /// The order with this id has turned out to be a bot's.
    pub fn release(&self, ledger: &Ledger, venue_id: &Name) {
        let (own, others): (VecDeque<_>, _) = self.parked.take().into_iter().partition(|row| row.venue_id == *venue_id);
        self.parked.replace(others);
        own.into_iter().for_each(|row| self.on_frame(ledger, &row.frame));
    }
}
