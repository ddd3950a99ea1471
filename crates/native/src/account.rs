//! What the layer keeps of one account, and which of its parts hears each piece of news.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;
use ordergate_engine::{AccountId, Input, RelayRequest, Relayed, Vetted};
use ordergate_protocol::{Name, OrderEvent, RestCall};
use ordergate_venue::wildcard;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::bots::Caller;
use crate::call::{ANSWER_WITHIN, Query};
use crate::dialect::Dialect;
use crate::engine::{Engine, SHARED};
use crate::ledger::Ledger;
use crate::modes::Modes;
use crate::positions::{Leg, PositionRow, PositionView, Positions};
use crate::public::Public;
use crate::record::{Record, RecordKind};
use crate::refusal::Refusal;
use crate::settings::Served;
use crate::shares::{Share, Shares};
use crate::sockets::PrivateStream;
use crate::stops::is_position_stop;
use crate::turns::Turns;

pub struct Account {
    pub name: Name,
    pub dialect: Rc<dyn Dialect>,
    pub ledger: RefCell<Ledger>,
    pub positions: RefCell<Positions>,
    pub modes: Modes,
    pub stream: PrivateStream,
    pub public: Public,
    pub(crate) id: AccountId,
    pub(crate) engine: Rc<Engine>,
    pub(crate) config: RefCell<Served>,
    /// The books have changed.
    pub(crate) booked: Notify,
    /// By spot market: the coin that it trades.
    pub(crate) base_coins: RefCell<BTreeMap<Name, Name>>,
    /// For changes to the stops of a position, by bot.
    pub(crate) stop_turns: Turns<(Name, Leg)>,
    pub(crate) shares: RefCell<Shares>,
    /// The orders whose fills have been booked in this turn.
    traded: RefCell<Vec<Name>>,
}

impl Account {
    pub(crate) fn new(engine: &Rc<Engine>, served: &Served) -> Account {
        let dialect = (served.port.dialect)();
        Account {
            name: served.name.clone(),
            ledger: RefCell::default(),
            positions: Positions::new(dialect.clone()).into(),
            modes: Modes::default(),
            stream: PrivateStream::default(),
            public: Public::new(engine, &dialect, served),
            dialect,
            id: served.id,
            engine: engine.clone(),
            config: served.clone().into(),
            booked: Notify::new(),
            base_coins: RefCell::default(),
            stop_turns: Turns::default(),
            shares: RefCell::default(),
            traded: RefCell::default(),
        }
    }

    /// Whether the account's `markets` name the market, or have a wildcard for it.
    pub fn lists(&self, market: &Name) -> bool {
        wildcard::covers(&self.config.borrow().markets, market)
    }

    /// Counts a bot's request against a budget, and returns its share of that. `None` if there is no such budget.
    pub fn spend(&self, budget: &str, bot: &Caller) -> Option<Share> {
        self.shares.borrow_mut().spend(budget, bot)
    }

    pub fn view_of_position(&self, bot: &Caller, row: &PositionRow) -> PositionView {
        self.positions.borrow().view(bot, &self.ledger.borrow(), row)
    }

    /// Keeps a row that REST has shown, if it is of a bot's order. `asked_on` is the private stream's connection from
    /// before it was read, which tells of any later change. `may_lag` is set for a list that can be behind the stream.
    pub fn on_listed(&self, record: &Record<'_>, asked_on: Option<u64>, may_lag: bool) {
        let Some(order) = record.venue_id.as_ref().and_then(|id| self.ledger.borrow().find_at_venue(id)) else {
            return;
        };
        if let RecordKind::Order(facts) = &record.kind {
            let may_be_stale = facts.is_open && (asked_on.is_none() || may_lag);
            if may_be_stale || order.current_row(self.stream.connection()).is_some() {
                return;
            }
        }
        order.keep(record, asked_on.unwrap_or_default());
    }

    /// Calls the venue in no bot's turn.
    pub async fn get(&self, path: &str, query: Query) -> Result<Bytes, Refusal> {
        let call = RestCall { query, ..RestCall::new(&self.name, "GET", path) };
        self.engine.call(&*self.dialect, SHARED, call, Vetted::No, Instant::now() + ANSWER_WITHIN).await
    }

    /// Has the engine subscribe to a private topic that it has no use for itself.
    pub async fn follow(&self, link: &str, topic: &str) {
        let follow = RelayRequest::Follow { link: link.into(), topic: topic.into() };
        self.engine.tell(Input::Relay(self.id, follow)).await;
    }

    pub(crate) fn on_order(&self, bot: &Name, event: OrderEvent) {
        if is_position_stop(&event) && event.venue_order_id.is_some() {
            self.positions.borrow_mut().on_stop_changed(&event.market, event.side);
        }
        let new_id = self.ledger.borrow_mut().on_event(bot, event);
        if let Some(venue_id) = new_id {
            self.release_parked(&venue_id);
        }
    }

    pub(crate) fn on_relayed(&self, news: Relayed) {
        let topics = &self.public.topics;
        match news {
            Relayed::Frame { link, text } if topics.has_link(&link) => topics.on_frame(&link, text),
            Relayed::Frame { text, .. } => self.dialect.on_private_frame(self, &text),
            Relayed::Up { link } if !topics.has_link(&link) => self.stream.on_up(),
            Relayed::Up { .. } | Relayed::Recalled(_) => {}
            Relayed::Budgets(budgets) => self.shares.borrow_mut().on_budgets(budgets),
            Relayed::Lost { link } if topics.has_link(&link) => topics.on_lost(&link, &self.connection_lost()),
            Relayed::Lost { .. } => self.stream.on_lost(&self.connection_lost()),
            Relayed::TopicAnswered { link, topic, refusal } => {
                topics.on_answered(&link, &topic, refusal, &self.connection_lost());
            }
            Relayed::Acknowledged { strategy, client_order_id, verb, venue_id } => {
                let new_id = self.ledger.borrow_mut().on_acknowledged(&strategy, &client_order_id, verb, venue_id);
                if let Some(venue_id) = new_id {
                    self.release_parked(&venue_id);
                }
            }
            Relayed::Opened { holdings, trades, memo } => {
                self.positions.borrow_mut().books.on_opened(holdings, trades);
                self.modes.on_opened(&memo);
            }
            Relayed::Holding(holding) => {
                self.positions.borrow_mut().on_holding(*holding);
                self.booked.notify_waiters();
            }
            Relayed::Trade(trade) => {
                self.traded.borrow_mut().push(trade.venue_id.clone());
                self.positions.borrow_mut().books.on_trade(*trade);
            }
        }
    }

    /// Closes the bots' sockets as if every connection to the venue had been cut.
    pub(crate) fn on_missed_news(&self) {
        let why = self.connection_lost();
        self.stream.on_lost(&why);
        for link in self.dialect.public_links() {
            self.public.topics.on_lost(link, &why);
        }
    }

    fn connection_lost(&self) -> String {
        format!("the connection to {} was lost", self.dialect.venue())
    }

    /// The order with this id has turned out to be a bot's, or more of its fills have been booked.
    fn release_parked(&self, venue_id: &Name) {
        for frame in self.stream.take_parked(venue_id) {
            self.dialect.on_private_frame(self, &frame);
        }
    }

    /// A trade from outside is sent on only now, when the books know each share that it has changed.
    pub(crate) fn end_turn(&self, now_ms: u64) {
        for venue_id in self.traded.take() {
            self.release_parked(&venue_id);
        }
        let rows = self.positions.borrow_mut().take_rows_to_send();
        for row in rows {
            self.dialect.send_position(self, &row, now_ms);
        }
    }

    pub(crate) fn on_tick(&self, now_ms: u64) {
        self.public.topics.on_tick();
        self.end_turn(now_ms);
    }
}
