//! What `ordergate doctor` asks Bullish: the time, and the state of the trading account.

use ordergate_venue::checkup::{Checkup, Probe, rows, text};
use serde_json::Value;

/// `named` is the config's `trading_account_id`.
pub(super) fn list(named: Option<String>) -> Vec<Probe> {
    vec![
        Probe::new("time", "/v1/time", |_, _| {}),
        Probe::new("account mode", "/v1/accounts/trading-accounts", move |accounts, checkup| {
            read_account(rows(accounts), named.as_deref(), checkup);
        }),
    ]
}

fn read_account(accounts: &[Value], named: Option<&str>, checkup: &mut Checkup) {
    let is_used = |account: &&Value| match named {
        Some(id) => text(&account["tradingAccountId"]) == id,
        None => accounts.len() == 1 || text(&account["isPrimaryAccount"]) == "true",
    };
    let Some(account) = accounts.iter().find(is_used) else {
        return checkup.fail("account mode", "the key has no such trading account; set `options.trading_account_id`");
    };
    let id = text(&account["tradingAccountId"]);
    if text(&account["isDefaulted"]) == "true" {
        checkup.fail("account mode", format!("trading account {id} is in default; ask Bullish's support"));
    } else {
        let borrowing = if text(&account["isBorrowing"]) == "true" { "borrowing" } else { "not borrowing" };
        checkup.ok("account mode", format!("trading account {id}, {borrowing}"));
    }
    checkup.ok("position mode", "one position in each market, as always on Bullish");
}
