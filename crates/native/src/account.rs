//! What the layer keeps of one account, and which of its parts hears each piece of news.

use std::cell::RefCell;
use std::rc::Rc;

use ordergate_base::json::object::Object;
use ordergate_engine::{AccountId, Relayed};
use ordergate_protocol::{Name, OrderEvent};
use ordergate_venue::wildcard;
use tokio::sync::Notify;

use super::engine::Engine;
use super::ledger::Ledger;
use super::market::Category;
use super::modes::Modes;
use super::orders::is_position_stop;
use super::positions::{Books, Leg, Positions};
use super::public::{Channel, Public};
use super::settings::Served;
use super::shares::Shares;
use super::sockets::{Frame, PrivateStream};
use super::turns::Turns;
use super::wallet::{self, BaseCoins, Wallet};

pub struct Account {
    pub(super) id: AccountId,
    pub(super) name: Name,
    pub(super) config: RefCell<Served>,
    pub(super) ledger: RefCell<Ledger>,
    pub(super) positions: RefCell<Positions>,
    /// The books have changed.
    pub(super) booked: Notify,
    pub(super) wallet: RefCell<Wallet>,
    pub(super) base_coins: RefCell<BaseCoins>,
    pub(super) modes: Modes,
    /// For `position/trading-stop`, by bot.
    pub(super) stop_turns: Turns<(Name, Leg)>,
    pub(super) stream: PrivateStream,
    pub(super) public: Public,
    pub(super) shares: RefCell<Shares>,
    /// The orders whose fills have been booked in this turn.
    traded: RefCell<Vec<Name>>,
}

impl Account {
    pub(super) fn new(engine: &Rc<Engine>, served: &Served) -> Account {
        Account {
            id: served.id,
            name: served.name.clone(),
            config: served.clone().into(),
            ledger: RefCell::default(),
            positions: RefCell::default(),
            booked: Notify::new(),
            wallet: RefCell::default(),
            base_coins: RefCell::default(),
            modes: Modes::default(),
            stop_turns: Turns::default(),
            stream: PrivateStream::default(),
            public: Public::new(engine.clone(), served),
            shares: RefCell::default(),
            traded: RefCell::default(),
        }
    }

    /// Whether the account's `markets` name the market, or all of its category.
    pub(super) fn lists(&self, market: &Name) -> bool {
        wildcard::covers(&self.config.borrow().markets, market)
    }

    pub(super) fn on_order(&self, bot: &Name, event: OrderEvent) {
        if is_position_stop(&event) && event.venue_order_id.is_some() {
            self.positions.borrow_mut().on_stop_changed(&event.market, event.side);
        }
        let learnt = self.ledger.borrow_mut().on_event(bot, event);
        learnt.inspect(|venue_id| self.release(venue_id));
    }

    pub(super) fn on_relayed(&self, news: Relayed) {
        match news {
            Relayed::Frame { link, text } => match Channel::parse(&link) {
                Some(channel) => self.public.topics.on_frame(channel, text),
                None => self.on_private_frame(&text),
            },
            Relayed::Up { link } if Channel::parse(&link).is_none() => self.stream.on_up(),
            Relayed::Up { .. } | Relayed::Recalled(_) => {}
            Relayed::Budgets(budgets) => self.shares.borrow_mut().on_budgets(budgets),
            Relayed::Lost { link } => match Channel::parse(&link) {
                Some(channel) => self.public.topics.on_lost(channel),
                None => self.stream.on_lost(),
            },
            Relayed::TopicAnswered { link, topic, refusal } => {
                if let Some(channel) = Channel::parse(&link) {
                    self.public.topics.on_answered(channel, &topic, refusal);
                }
            }
            Relayed::Acknowledged { strategy, client_order_id, verb, venue_id } => {
                let learnt = self.ledger.borrow_mut().on_acknowledged(&strategy, &client_order_id, verb, venue_id);
                learnt.inspect(|venue_id| self.release(venue_id));
            }
            Relayed::Opened { holdings, trades, memo } => {
                self.positions.borrow_mut().books = Books::new(holdings, trades);
                self.modes.wishes.borrow_mut().recall(&memo);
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

    fn on_private_frame(&self, text: &str) {
        let frame = Frame::parse(text);
        match &*frame.topic {
            "position" => frame.rows.iter().for_each(|row| self.on_position_row(row)),
            "order" | "execution" => self.stream.deal(&self.ledger.borrow(), &self.positions.borrow().books, &frame),
            "wallet" => {
                frame.rows.iter().for_each(|row| self.wallet.borrow_mut().on_streamed(row));
                self.stream.send_to_all(&frame, |bot, row| wallet::row_for(self, bot, row));
            }
            _ => self.stream.send_to_all(&frame, |_, _| None),
        }
    }

    fn on_position_row(&self, text: &str) {
        let row = Object::parse(text);
        let Some(category) = Category::parse(&row.text("category")) else { return };
        let leg = Leg::of_row(category, &row);
        self.modes.wishes.borrow_mut().on_position_row(&leg, &row);
        self.positions.borrow_mut().on_streamed(leg, text, self.stream.connection());
    }

    fn release(&self, venue_id: &Name) {
        self.stream.release(&self.ledger.borrow(), &self.positions.borrow().books, venue_id);
    }

    /// A trade from outside is told once all who it has hit are known.
    pub(super) fn end_turn(&self, now_ms: u64) {
        self.traded.take().iter().for_each(|venue_id| self.release(venue_id));
        let due = self.positions.borrow_mut().take_due();
        let positions = self.positions.borrow();
        let ledger = self.ledger.borrow();
        for (leg, row) in due {
            self.stream.send_position(now_ms, |bot| positions.row_for(bot, &ledger, &leg, &row));
        }
    }

    pub(super) fn tend(&self, now_ms: u64) {
        self.public.topics.tend();
        self.end_turn(now_ms);
    }
}
