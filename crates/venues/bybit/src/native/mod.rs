//! Bybit's V5 API as a dialect of the native API: its paths, signatures, fields, rows, topics and codes.
//!
//! What a request does, and what a bot may see, is decided in `ordergate_native`.

mod answer;
mod codes;
mod lists;
mod market;
mod modes;
mod orders;
mod positions;
mod public;
mod purpose;
mod records;
mod rest;
mod sockets;
mod terms;
mod wallet;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use futures::future::LocalBoxFuture;
use ordergate_base::json::object::quote;
use ordergate_native::modes::{PositionModes, Setting, Value};
use ordergate_native::positions::PositionRow;
use ordergate_native::sockets::{Outbox, Socket};
use ordergate_native::{Account, AccountData, Call, Dialect, Layer, Purpose, Query, Refusal, Request, Response};
use ordergate_protocol::{Name, TriggerBy};

use self::market::Scope;
use self::wallet::Wallet;
use crate::Category;

/// The API of one account.
#[derive(Default)]
struct Api {
    wallet: RefCell<Wallet>,
    position_modes: PositionModes<Scope>,
    /// The categories of which Bybit has answered a reading of positions.
    read_categories: RefCell<BTreeSet<Category>>,
}

/// The venue's entry in the gateway's list of native APIs.
pub fn dialect() -> Rc<dyn Dialect> {
    Rc::new(Api::default())
}

impl Dialect for Api {
    fn purpose(&self, request: &Request) -> Purpose {
        purpose::of(request)
    }

    fn serve<'a>(
        &'a self,
        layer: &'a Rc<Layer>,
        account: &'a Rc<Account>,
        request: Request,
    ) -> LocalBoxFuture<'a, Response> {
        Box::pin(rest::serve(self, layer, account, request))
    }

    fn open_socket(&self, account: &Rc<Account>, outbox: &Rc<Outbox>, path: &str) -> Result<Box<dyn Socket>, Refusal> {
        sockets::open(account, outbox, path)
    }
}

impl AccountData for Api {
    fn is_spot(&self, market: &str) -> bool {
        Category::Spot.symbol_of(market).is_some()
    }

    fn is_inverse(&self, market: &str) -> bool {
        Category::Inverse.symbol_of(market).is_some()
    }

    fn on_private_frame(&self, account: &Account, text: &str) {
        sockets::stream::on_frame(self, account, text);
    }

    fn send_position(&self, account: &Account, row: &PositionRow, now_ms: u64) {
        sockets::stream::send_position(account, row, now_ms);
    }

    fn read_positions<'a>(
        &'a self,
        call: &'a Call,
        market: &'a str,
    ) -> LocalBoxFuture<'a, Result<Vec<PositionRow>, Refusal>> {
        Box::pin(positions::read_market(self, call, market))
    }

    fn read_positions_ahead<'a>(
        &'a self,
        account: &'a Account,
        market: &'a str,
        connection: u64,
    ) -> LocalBoxFuture<'a, Result<(), Refusal>> {
        Box::pin(positions::read_ahead(self, account, market, connection))
    }

    fn read_wallet_ahead<'a>(&'a self, account: &'a Account, connection: u64) -> LocalBoxFuture<'a, bool> {
        Box::pin(wallet::read_ahead(&self.wallet, account, connection))
    }

    fn read_setting<'a>(
        &'a self,
        call: &'a Call,
        setting: &'a Setting,
    ) -> LocalBoxFuture<'a, Result<Option<Value>, Refusal>> {
        Box::pin(modes::read(self, call, setting))
    }

    fn setting_request(&self, setting: &Setting, value: &Value) -> (&'static str, String) {
        modes::request_for(setting, value)
    }

    fn trigger_field(&self, trigger_by: TriggerBy) -> (Name, String) {
        ("triggerBy".into(), quote(terms::word_for(trigger_by)))
    }
}

fn query_of<const N: usize>(pairs: [(&str, &str); N]) -> Query {
    pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).into()
}
