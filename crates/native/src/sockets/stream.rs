//! Deals the account's private stream out to the bots. Each gets its own orders, and its part of what nobody owns.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::rc::{Rc, Weak};

use ordergate_base::json::object::{Object, quote};
use ordergate_base::time::secs;
use ordergate_protocol::Name;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::Outbox;
use crate::bots::Bot;
use crate::ledger::Ledger;
use crate::market::Category;
use crate::orders::as_bybit_shows;
use crate::positions::{Books, Part, is_booked, is_payment, part_of};
use crate::terms::is_gateway_id;

const MAX_PARKED: usize = 1024;
const FAST: &str = "execution.fast";
/// The fields of an execution that its row in [`FAST`] has.
const FAST_FIELDS: [&str; 11] = [
    "category",
    "symbol",
    "execId",
    "execPrice",
    "execQty",
    "orderId",
    "isMaker",
    "orderLinkId",
    "side",
    "execTime",
    "seq",
];

#[derive(Default)]
pub struct PrivateStream {
    /// How often the gateway's connection has been lost, and whether it is up.
    losses: Cell<u64>,
    is_up: Cell<bool>,
    came_up: Notify,
    subscribers: RefCell<Vec<Weak<Subscriber>>>,
    /// Rows of orders whose owner is not known, or whose fills are not booked yet, oldest first.
    /// An execution can come before any word of its order.
    parked: RefCell<VecDeque<Parked>>,
}

pub(super) struct Subscriber {
    pub bot: Rc<Bot>,
    pub outbox: Rc<Outbox>,
    pub topics: RefCell<BTreeSet<Topic>>,
}

struct Parked {
    venue_id: Name,
    since: Instant,
    /// A frame with only this row.
    frame: String,
}

/// What a bot has subscribed to: a kind of row, of one category or of all.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Topic {
    pub name: String,
    kind: &'static str,
    category: Option<Category>,
}

impl Topic {
    pub fn parse(name: &str) -> Option<Topic> {
        let category = name.rsplit_once('.').and_then(|(kind, category)| Some((kind, Category::parse(category)?)));
        let kinds: &[_] = match category {
            Some(_) => &["order", "execution", FAST, "position"],
            None => &["order", "execution", FAST, "position", "wallet", "greeks"],
        };
        let kind = kinds.iter().find(|kind| **kind == category.map_or(name, |(kind, _)| kind))?;
        Some(Topic { name: name.to_owned(), kind, category: category.map(|(_, category)| category) })
    }

    /// Whether its rows come from this topic of the gateway's own connection.
    fn is_made_from(&self, kind: &str) -> bool {
        kind == if self.kind == FAST { "execution" } else { self.kind }
    }

    /// What it makes of such a row.
    fn row<'a>(&self, text: &'a str) -> Option<Cow<'a, str>> {
        if self.category.is_some_and(|category| Object::parse(text).text("category") != category.name()) {
            return None;
        }
        if self.kind == FAST { as_fast(&Object::parse(text)).map(Cow::Owned) } else { Some(text.into()) }
    }
}

fn as_fast(row: &Object<'_>) -> Option<String> {
    let member = |field: &str| {
        let is_blank = field == "orderLinkId" && row.flag("isMaker") == Some(true);
        Some(format!(r#""{field}":{}"#, if is_blank { "\"\"" } else { row.raw(field)? }))
    };
    let members: Vec<_> = FAST_FIELDS.into_iter().filter_map(member).collect();
    (row.text("execType") == "Trade").then(|| format!("{{{}}}", members.join(",")))
}

pub struct Frame<'a> {
    pub topic: Cow<'a, str>,
    pub rows: Vec<&'a str>,
    /// Both as JSON.
    id: &'a str,
    time: &'a str,
}

impl<'a> Frame<'a> {
    pub fn parse(text: &'a str) -> Frame<'a> {
        let frame = Object::parse(text);
        let id = frame.raw("id").unwrap_or("\"\"");
        let time = frame.raw("creationTime").unwrap_or("0");
        Frame { topic: frame.text("topic"), rows: frame.array("data").unwrap_or_default(), id, time }
    }

    fn write(&self, topic: &str, rows: &[Cow<'_, str>]) -> String {
        let id = if topic.starts_with(FAST) { String::new() } else { format!(r#""id":{},"#, self.id) };
        format!(r#"{{{id}"topic":{},"creationTime":{},"data":[{}]}}"#, quote(topic), self.time, rows.join(","))
    }
}

/// Who gets a row of an order or an execution.
enum Dealt<'a> {
    Owner(Name, String),
    /// Each whose share it has changed.
    Holders(Category, &'a str),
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
        let mut subscribers = self.subscribers.borrow_mut();
        let new = Rc::downgrade(subscriber);
        subscribers.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&new));
        subscribers.push(new);
    }

    /// Sends each subscriber the frame with the rows that are its bot's.
    fn send(&self, frame: &Frame<'_>, rows_for: impl Fn(&Bot) -> Vec<String>) {
        for subscriber in self.subscribers.borrow().iter().filter_map(Weak::upgrade) {
            for topic in subscriber.topics.borrow().iter().filter(|topic| topic.is_made_from(&frame.topic)) {
                let rows = rows_for(&subscriber.bot);
                let rows: Vec<_> = rows.iter().filter_map(|row| topic.row(row)).collect();
                if !rows.is_empty() {
                    subscriber.outbox.push(frame.write(&topic.name, &rows).into());
                }
            }
        }
    }

    /// `changed` gives a row that is another for a bot.
    pub fn send_to_all(&self, frame: &Frame<'_>, changed: impl Fn(&Bot, &str) -> Option<String>) {
        self.send(frame, |bot| {
            frame.rows.iter().map(|row| changed(bot, row).unwrap_or_else(|| (*row).to_owned())).collect()
        });
    }

    pub fn send_position(&self, now_ms: u64, row_for: impl Fn(&Bot) -> String) {
        let id = format!(r#""position-{:016x}""#, fastrand::u64(..));
        let time = now_ms.to_string();
        self.send(&Frame { topic: "position".into(), rows: Vec::new(), id: &id, time: &time }, |bot| {
            vec![row_for(bot)]
        });
    }

    /// A frame of orders or executions.
    pub fn deal(&self, ledger: &Ledger, books: &Books, frame: &Frame<'_>) {
        let dealt: Vec<_> = frame.rows.iter().filter_map(|row| self.deal_row(ledger, books, frame, row)).collect();
        let row_for = |bot: &Bot, dealt: &Dealt<'_>| match dealt {
            Dealt::Owner(owner, row) => (*owner == bot.name).then(|| row.clone()),
            Dealt::Holders(category, row) => match part_of(books, bot, *category, row) {
                Part::Some(part) => Some(part),
                Part::None | Part::Unbooked => None,
            },
        };
        self.send(frame, |bot| dealt.iter().filter_map(|dealt| row_for(bot, dealt)).collect());
    }

    fn deal_row<'a>(&self, ledger: &Ledger, books: &Books, frame: &Frame<'_>, text: &'a str) -> Option<Dealt<'a>> {
        let row = Object::parse(text);
        let category = Category::parse(&row.text("category"))?;
        if is_payment(category, &row) {
            return Some(Dealt::Holders(category, text));
        }
        let venue_id = row.id("orderId")?;
        if let Some(order) = ledger.find_at_venue(&venue_id) {
            if row.has("execId") {
                order.keep_execution(&row, text);
            } else {
                order.keep_row(text, self.losses.get());
            }
            return Some(Dealt::Owner(order.bot.clone(), as_bybit_shows(text, Some(&order))));
        }
        if is_booked(books, &row) {
            return Some(Dealt::Holders(category, text));
        }
        if !is_gateway_id(&row.text("orderLinkId")) {
            self.park(venue_id, frame.write(&frame.topic, &[text.into()]));
        }
        None
    }

    fn park(&self, venue_id: Name, frame: String) {
        let mut parked = self.parked.borrow_mut();
        let now = Instant::now();
        while parked.len() >= MAX_PARKED || parked.front().is_some_and(|oldest| now > oldest.since + secs(60)) {
            parked.pop_front();
        }
        parked.push_back(Parked { venue_id, since: now, frame });
    }

    /// The order with this id has turned out to be a bot's, or more of its fills have been booked.
    pub fn release(&self, ledger: &Ledger, books: &Books, venue_id: &Name) {
        if self.parked.borrow().iter().all(|row| row.venue_id != *venue_id) {
            return;
        }
        let (own, others): (VecDeque<_>, _) = self.parked.take().into_iter().partition(|row| row.venue_id == *venue_id);
        self.parked.replace(others);
        own.into_iter().for_each(|row| self.deal(ledger, books, &Frame::parse(&row.frame)));
    }
}
