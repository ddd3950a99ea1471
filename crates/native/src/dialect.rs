//! What differs between the venues' APIs: all that the shared code asks of a venue's crate.
//!
//! Most calls go the other way. [`Dialect::serve`] and a dialect's sockets read a request, and call `orders`, `stops`,
//! `positions`, `modes` or `public` to have it carried out.

use std::borrow::Cow;
use std::rc::Rc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use ordergate_base::json::object::Object;
use ordergate_protocol::{Name, TriggerBy};

use crate::account::Account;
use crate::call::Call;
use crate::http::{Request, Response};
use crate::layer::Layer;
use crate::listen::Purpose;
use crate::modes::{Setting, Value};
use crate::positions::PositionRow;
use crate::public::{Feed, Key};
use crate::refusal::{Cause, Refusal};
use crate::sockets::{Outbox, Socket};

/// Each account that has a port gets a dialect of its own, which may keep state.
pub type NewDialect = fn() -> Rc<dyn Dialect>;

/// One venue's API, as it is served for one account.
pub trait Dialect: Errors + AccountData + MarketData {
    /// What a request is for, as far as that shows before anything is checked.
    fn purpose(&self, request: &Request) -> Purpose;

    /// Checks a REST request and answers it. Dropping the future stands for the caller going away.
    fn serve<'a>(
        &'a self,
        layer: &'a Rc<Layer>,
        account: &'a Rc<Account>,
        request: Request,
    ) -> LocalBoxFuture<'a, Response>;

    /// The venue's socket at this path. What it has to say goes to `outbox`.
    fn open_socket(&self, account: &Rc<Account>, outbox: &Rc<Outbox>, path: &str) -> Result<Box<dyn Socket>, Refusal>;
}

/// How the venue says no.
pub trait Errors {
    /// The venue's name, as messages have it.
    fn venue(&self) -> &'static str;

    /// The response to a request that is refused before it reaches [`Dialect::serve`].
    fn refuse(&self, refusal: Refusal, now_ms: u64) -> Response;

    /// What one of the venue's codes means. `None` for a number that is not the venue's, such as an HTTP status.
    fn cause_of(&self, code: i64) -> Option<Cause>;

    /// Whether the code says that nothing was done, and that the same request may be taken later.
    fn is_passing(&self, code: i64) -> bool;

    /// Fails unless the venue's response can go to a bot as it is: a result, or a refusal that will not pass.
    fn check_response(&self, status: u16, body: &str, is_read: bool) -> Result<(), Refusal>;

    /// The refusal in a body that has passed that check, unless it holds a result.
    fn refusal_in(&self, body: &str) -> Option<Refusal>;

    /// The message with the venue's names for an order's fields in place of the gateway's, such as `stop_loss`.
    fn in_own_terms(&self, message: &str) -> String;
}

/// How the venue shows and changes what an account has.
pub trait AccountData {
    fn is_spot(&self, market: &str) -> bool;

    /// Whether a position's value is its size divided by the price, and not multiplied.
    fn is_inverse(&self, market: &str) -> bool;

    /// Reads a frame of the gateway's own private stream, and passes its rows on to the bots.
    fn on_private_frame(&self, account: &Account, text: &str);

    /// Sends each subscriber its view of a position that has changed.
    fn send_position(&self, account: &Account, row: &PositionRow, now_ms: u64);

    /// Reads one market's positions in the bot's turn, and keeps them in the account's `positions`.
    fn read_positions<'a>(
        &'a self,
        call: &'a Call,
        market: &'a str,
    ) -> LocalBoxFuture<'a, Result<Vec<PositionRow>, Refusal>>;

    /// Does the same in no bot's turn. `connection` is the private stream's present one.
    fn read_positions_ahead<'a>(
        &'a self,
        account: &'a Account,
        market: &'a str,
        connection: u64,
    ) -> LocalBoxFuture<'a, Result<(), Refusal>>;

    /// Reads the wallet, unless this connection of the private stream keeps it current already. Returns whether it
    /// does now.
    fn read_wallet_ahead<'a>(&'a self, account: &'a Account, connection: u64) -> LocalBoxFuture<'a, bool>;

    /// What the account has now. `None` if it has no such setting, as with the leverage in portfolio margin.
    fn read_setting<'a>(
        &'a self,
        call: &'a Call,
        setting: &'a Setting,
    ) -> LocalBoxFuture<'a, Result<Option<Value>, Refusal>>;

    /// The path and the body of the POST that changes a setting.
    fn setting_request(&self, setting: &Setting, value: &Value) -> (&'static str, String);

    /// The name and the JSON of the field by which an amend makes a stop follow another price.
    fn trigger_field(&self, trigger_by: TriggerBy) -> (Name, String);
}

/// How the venue publishes its markets.
pub trait MarketData {
    /// The names of the engine's links to the public streams. Any other link that it relays is the private stream.
    fn public_links(&self) -> &'static [&'static str];

    /// How long the names of the bots' topics on one link may be together.
    fn max_topic_characters(&self) -> usize;

    /// What the topic's frames are to add up to. `None` if the venue can have no topic of this name.
    fn new_feed(&self, topic: &str) -> Option<Box<dyn Feed>>;

    fn topic_of<'a>(&self, frame: &Object<'a>) -> Cow<'a, str>;

    /// For how long a public reading is given out in place of a new one. `None` if it is not kept.
    fn lifetime(&self, read: &Key) -> Option<Duration>;

    /// Each row of a page of candles, with the time at which it starts. `None` if the body is no such page.
    fn candles_in(&self, body: &str) -> Option<Vec<(u64, String)>>;
}
