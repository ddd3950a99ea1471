//! The account's wallet as Bybit last showed it, for when it cannot be asked.

use serde::Deserialize;
use serde_json::{Map, Value, json};
use tokio::time::Instant;

use super::answer::{Answer, Done};
use super::call::{Call, Query, text};
use crate::json::object::{Object, tree};

pub(super) const PATH: &str = "/v5/account/wallet-balance";
const ACCOUNT_TYPE: &str = "UNIFIED";

#[derive(Default)]
pub(super) struct Wallet {
    last: WalletRow,
    streamed: Option<Instant>,
    /// Set once all coins have been read: the connection of the private stream that has vouched for them since.
    read: Option<Option<u64>>,
}

#[derive(Default, Deserialize)]
struct WalletRow {
    coin: Vec<Value>,
    #[serde(flatten)]
    totals: Map<String, Value>,
}

impl WalletRow {
    /// The stream names only the coins that have changed.
    fn update(&mut self, newer: WalletRow) {
        self.totals.extend(newer.totals);
        for coin in newer.coin {
            match self.coin.iter_mut().find(|known| known["coin"] == coin["coin"]) {
                Some(known) => *known = coin,
                None => self.coin.push(coin),
            }
        }
    }
}

pub(super) fn whole_query() -> Query {
    [("accountType".into(), ACCOUNT_TYPE.into())].into()
}

impl Wallet {
    pub fn on_streamed(&mut self, row: &str) {
        if let Some(row) = tree::<WalletRow>(row).filter(|_| Object::parse(row).text("accountType") == ACCOUNT_TYPE) {
            self.last.update(row);
            self.streamed = Some(Instant::now());
        }
    }

    /// `body` answers [`whole_query`]. `connection` is the stream's from when that was `asked`.
    pub fn on_read(&mut self, body: &str, asked: Instant, connection: Option<u64>) {
        let rows = Object::parse(body).object("result").array("list").unwrap_or_default();
        let Some(row) = rows.first().and_then(|row| tree(row)) else { return };
        let earlier = std::mem::replace(&mut self.last, row);
        if self.streamed.is_some_and(|streamed| streamed >= asked) {
            self.last.update(earlier);
        }
        self.read = Some(connection);
    }

    pub fn is_followed(&self, connection: u64) -> bool {
        self.read == Some(Some(connection))
    }

    fn recall(&self, query: &Query) -> Option<Done> {
        self.read.filter(|_| query.get("accountType").is_some_and(|kind| kind == ACCOUNT_TYPE))?;
        let is_asked =
            |row: &&Value| query.get("coin").is_none_or(|coins| coins.split(',').any(|coin| row["coin"] == coin));
        let mut row = self.last.totals.clone();
        row.insert("coin".into(), self.last.coin.iter().filter(is_asked).cloned().collect());
        Some(Done::of(json!({"list": [row]})))
    }
}

pub(super) async fn read(call: &Call, mut query: Query) -> Answer {
    query.retain(|_, value| !value.is_empty());
    let (asked, account) = (Instant::now(), &call.account);
    let connection = account.stream.connection();
    match call.get(PATH, query.clone()).await {
        Ok(body) => {
            if query == whole_query() {
                account.wallet.borrow_mut().on_read(text(&body), asked, connection);
            }
            Ok(Done::Verbatim(body))
        }
        Err(refusal) if refusal.will_pass() && account.stream.connection().is_some() => {
            account.wallet.borrow().recall(&query).ok_or(refusal)
        }
        Err(refusal) => Err(refusal),
    }
}
