//! `account/wallet-balance`, and the wallet as Bybit last showed it, for when it cannot be asked.

use std::borrow::Cow;
use std::cell::RefCell;

use ordergate_base::json::object::{Object, tree};
use ordergate_native::coins::{Balance, CoinHoldings, learn_base_coins, shared_coins};
use ordergate_native::row::Row;
use ordergate_native::{Account, Call, Caller, Query, text};
use ordergate_protocol::Decimal;
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio::time::Instant;

use super::answer::{Answer, Done};
use super::query_of;

pub(super) const PATH: &str = "/v5/account/wallet-balance";
const ACCOUNT_TYPE: &str = "UNIFIED";

#[derive(Default)]
pub(super) struct Wallet {
    last: WalletRow,
    streamed: Option<Instant>,
    /// Whether all coins have been read. The stream names only those that change.
    is_whole: bool,
    /// The connection of the private stream that would have told of any change since that reading.
    connection: Option<u64>,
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

fn whole_query() -> Query {
    query_of([("accountType", ACCOUNT_TYPE)])
}

impl Wallet {
    pub fn on_streamed(&mut self, row: &str) {
        if Object::parse(row).text("accountType") == ACCOUNT_TYPE
            && let Some(row) = tree(row)
        {
            self.last.update(row);
            self.streamed = Some(Instant::now());
        }
    }

    /// `body` answers [`whole_query`]. `connection` is the stream's from when that was `asked`.
    fn on_read(&mut self, body: &str, asked: Instant, connection: Option<u64>) {
        let Some(row) = only_row(body).and_then(tree) else { return };
        let earlier = std::mem::replace(&mut self.last, row);
        if self.streamed.is_some_and(|streamed| streamed >= asked) {
            self.last.update(earlier);
        }
        self.is_whole = true;
        self.connection = connection;
    }

    fn recall(&self, query: &Query) -> Option<String> {
        if !self.is_whole || query.get("accountType").is_none_or(|kind| kind != ACCOUNT_TYPE) {
            return None;
        }
        let is_asked =
            |row: &&Value| query.get("coin").is_none_or(|coins| coins.split(',').any(|coin| row["coin"] == coin));
        let mut row = self.last.totals.clone();
        row.insert("coin".into(), self.last.coin.iter().filter(is_asked).cloned().collect());
        Some(Value::from(row).to_string())
    }
}

pub(super) async fn read(wallet: &RefCell<Wallet>, call: &Call, mut query: Query) -> Answer {
    query.retain(|_, value| !value.is_empty());
    let asked = Instant::now();
    let account = &call.account;
    let connection = account.stream.connection();
    let answer = call.get(PATH, query.clone()).await;
    learn_base_coins(account, call.answer_by).await;
    let listing = |row: String| Done::of(format!(r#"{{"list":[{row}]}}"#));
    match answer {
        Ok(body) => {
            if query == whole_query() {
                wallet.borrow_mut().on_read(text(&body), asked, connection);
            }
            let own = only_row(text(&body)).and_then(|row| without_neighbours_coins(account, &call.bot, row));
            Ok(own.map_or(Done::Verbatim(body), listing))
        }
        Err(refusal) if refusal.will_pass() && account.stream.connection().is_some() => {
            let row = wallet.borrow().recall(&query).ok_or(refusal)?;
            Ok(listing(row_for(account, &call.bot, &row).into_owned()))
        }
        Err(refusal) => Err(refusal),
    }
}

/// A unified account has one wallet.
fn only_row(body: &str) -> Option<&str> {
    Object::parse(body).object("result").array("list")?.first().copied()
}

/// Returns whether this connection of the private stream keeps the whole wallet current.
pub(super) async fn read_ahead(wallet: &RefCell<Wallet>, account: &Account, connection: u64) -> bool {
    let is_followed = || wallet.borrow().connection == Some(connection);
    let asked = Instant::now();
    if !is_followed()
        && let Ok(body) = account.get(PATH, whole_query()).await
    {
        wallet.borrow_mut().on_read(text(&body), asked, Some(connection));
    }
    is_followed()
}

/// A row of the wallet as the bot is to see it.
pub(super) fn row_for<'a>(account: &Account, bot: &Caller, text: &'a str) -> Cow<'a, str> {
    without_neighbours_coins(account, bot, text).map_or(Cow::Borrowed(text), Cow::Owned)
}

/// `None` if no neighbour holds any.
fn without_neighbours_coins(account: &Account, bot: &Caller, text: &str) -> Option<String> {
    let shared = shared_coins(account, bot);
    if shared.is_empty() {
        return None;
    }
    let mut wallet = Row::parse(text)?;
    let mut coins: Vec<Row> = serde_json::from_value(wallet.remove("coin")?).ok()?;
    for coin in &mut coins {
        if let Some(holdings) = shared.get(coin.text("coin")) {
            cut_to_own(coin, holdings);
        }
    }
    wallet.insert("coin", coins.into_iter().map(Row::into_value).collect::<Value>());
    Some(wallet.into_text())
}

fn cut_to_own(coin: &mut Row, holdings: &CoinHoldings) {
    let Some(whole) = coin.decimal("walletBalance").filter(|whole| *whole > Decimal::ZERO) else { return };
    let own = holdings.own_part(&Balance { total: whole, locked: coin.decimal("locked").unwrap_or_default() });
    let written = |amount: Decimal| amount.normalize().to_string();
    coin.set("walletBalance", &written(own.total));
    coin.set("locked", &written(own.locked));
    coin.scale(&["usdValue"], own.total / whole);
    if let Some(equity) = coin.decimal("equity") {
        coin.set("equity", &written(equity - (whole - own.total)));
    }
    if let Some(withdrawable) = coin.decimal("availableToWithdraw") {
        coin.set("availableToWithdraw", &written(withdrawable.min(own.total - own.locked)));
    }
}
