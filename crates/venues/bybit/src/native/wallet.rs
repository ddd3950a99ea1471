//! `account/wallet-balance`, and the wallet as Bybit last showed it, for when it cannot be asked.

#[path = "../../../../native/src/coins.rs"]
mod coins;

use serde::Deserialize;
use serde_json::{Map, Value};
use tokio::time::Instant;

pub(super) use self::coins::{BaseCoins, learn_base_coins, row_for};
use ordergate_base::json::object::{Object, tree};

use super::answer::{Answer, Done};
use super::call::{Call, Query, text};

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
        let Some(row) = only_row(body).and_then(tree) else { return };
        let earlier = std::mem::replace(&mut self.last, row);
        if self.streamed.is_some_and(|streamed| streamed >= asked) {
            self.last.update(earlier);
        }
        self.read = Some(connection);
    }

    pub fn is_followed(&self, connection: u64) -> bool {
        self.read == Some(Some(connection))
    }

    fn recall(&self, query: &Query) -> Option<String> {
        self.read.filter(|_| query.get("accountType").is_some_and(|kind| kind == ACCOUNT_TYPE))?;
        let is_asked =
            |row: &&Value| query.get("coin").is_none_or(|coins| coins.split(',').any(|coin| row["coin"] == coin));
        let mut row = self.last.totals.clone();
        row.insert("coin".into(), self.last.coin.iter().filter(is_asked).cloned().collect());
        Some(Value::from(row).to_string())
    }
}

pub(super) async fn read(call: &Call, mut query: Query) -> Answer {
    query.retain(|_, value| !value.is_empty());
    let asked = Instant::now();
    let account = &call.account;
    let connection = account.stream.connection();
    let answer = call.get(PATH, query.clone()).await;
    learn_base_coins(&call.layer.engine, account, call.answer_by).await;
    let listing = |row: String| Done::of(format!(r#"{{"list":[{row}]}}"#));
    match answer {
        Ok(body) => {
            if query == whole_query() {
                account.wallet.borrow_mut().on_read(text(&body), asked, connection);
            }
            let own = only_row(text(&body)).and_then(|row| row_for(account, &call.bot, row));
            Ok(own.map_or(Done::Verbatim(body), listing))
        }
        Err(refusal) if refusal.will_pass() && account.stream.connection().is_some() => {
            let row = account.wallet.borrow().recall(&query).ok_or(refusal)?;
            Ok(listing(row_for(account, &call.bot, &row).unwrap_or(row)))
        }
        Err(refusal) => Err(refusal),
    }
}

/// A unified account has one wallet.
fn only_row(body: &str) -> Option<&str> {
    Object::parse(body).object("result").array("list")?.first().copied()
}
