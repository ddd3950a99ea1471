//! The calls about the account itself: its UID, rates, wallet and disconnect-cancel-all, and the trial of a new key.

use ordergate_base::json::object::Object;
use ordergate_base::time::{Time, secs};
use ordergate_venue::wire::{HttpRequest, HttpResponse};
use ordergate_venue::{Cx, Found, Signal};
use serde_json::json;

use super::Bybit;
use super::codes::{Meaning, meaning};
use super::limits::{self, ACCOUNT, OTHER, PRIVATE, TRADE};
use super::rows::balances;
use super::table::{OrderEndpoint, PRODUCTS, Tier};

/// Describes the key that signs the request.
pub(super) const KEY_PATH: &str = "/v5/user/query-api";

pub(super) const WALLET_PATH: &str = "/v5/account/wallet-balance";

/// One request of the account task.
#[derive(Clone, Copy)]
pub(super) enum AccountCall {
    Uid,
    Rates,
    Wallet,
    /// Arms disconnect-cancel-all for a product.
    Dcp(usize),
}

impl Bybit {
    /// The last is made first.
    fn plan_account_calls(&self) -> Vec<AccountCall> {
        let mut calls = Vec::new();
        if self.adventure_cap.is_some() {
            calls.push(AccountCall::Wallet);
        }
        if matches!(self.tier, Tier::Pro(_)) {
            calls.push(AccountCall::Rates);
        }
        if self.uid.is_none() {
            calls.push(AccountCall::Uid);
        }
        if self.dcp_seconds.is_some() {
            calls.extend(self.products().into_iter().map(AccountCall::Dcp));
        }
        calls
    }

    /// The account task's next request. With nothing to do, it reads the time.
    fn account_call(&self) -> Option<AccountCall> {
        self.account_calls.last().copied().or_else(|| self.plan_account_calls().pop())
    }

    pub(super) fn account_path(&self) -> &'static str {
        match self.account_call() {
            Some(AccountCall::Uid) => KEY_PATH,
            Some(AccountCall::Rates) => "/v5/apilimit/query",
            Some(AccountCall::Wallet) => WALLET_PATH,
            Some(AccountCall::Dcp(_)) => "/v5/order/disconnected-cancel-all",
            None => "/v5/market/time",
        }
    }

    pub(super) fn account_request(&self, now: Time) -> HttpRequest {
        let path = self.account_path();
        match self.account_call() {
            Some(AccountCall::Rates) => self.get(path, &[("uids", self.uid.as_deref().unwrap_or_default())], None, now),
            Some(AccountCall::Wallet) => self.get(path, &[("accountType", "UNIFIED")], None, now),
            Some(AccountCall::Dcp(product)) => self.post(
                path,
                json!({"product": PRODUCTS[product].biz_type, "timeWindow": self.dcp_seconds}).to_string(),
                now,
            ),
            Some(AccountCall::Uid) | None => self.get(path, &[], None, now),
        }
    }

    /// One call that fails does not keep the others from being done.
    pub(super) fn read_account_call(
        &mut self,
        result: &Object<'_>,
        failure: Option<String>,
        cx: &mut Cx<'_>,
    ) -> Result<Found, String> {
        if self.account_calls.is_empty() {
            self.account_calls = self.plan_account_calls();
        }
        let rows = result.rows("list").unwrap_or_default();
        match (self.account_calls.pop(), failure) {
            // Below the PRO tiers the UID serves only to check a new key, and it is asked for again in the next round.
            (Some(AccountCall::Uid), Some(_)) if !matches!(self.tier, Tier::Pro(_)) => {}
            (Some(AccountCall::Dcp(_)), Some(failure)) => {
                return Err(format!("disconnect-cancel-all is not armed: {failure}"));
            }
            (_, Some(failure)) => return Err(failure),
            (Some(AccountCall::Uid), None) => self.uid = result.id("userID"),
            (Some(AccountCall::Wallet), None) => {
                self.wallet = rows.flat_map(|row| balances(&row)).map(|coin| (coin.asset, coin.total)).collect();
            }
            (Some(AccountCall::Rates), None) => {
                for row in rows {
                    read_rate(&row, cx);
                }
            }
            (Some(AccountCall::Dcp(_)) | None, None) => {}
        }
        Ok(if self.account_calls.is_empty() { Found::Task(secs(300)) } else { Found::More })
    }

    /// Reads what Bybit says of a new key.
    pub(super) fn read_trial(&mut self, response: &HttpResponse, cx: &mut Cx<'_>) -> Result<Found, String> {
        let body = Object::parse(&response.body);
        let result = body.object("result");
        let text = body.text("retMsg");
        let uid = result.id("userID");
        let verdict = match (response.status, body.whole::<i64>("retCode")) {
            _ if !self.keys.is_on_trial() => Ok(()),
            (401, _) => Err("HTTP 401; check `api_key`".to_owned()),
            (200, Some(0)) if self.uid.is_some() && uid != self.uid => {
                Err("it belongs to another Bybit account".to_owned())
            }
            (200, Some(0)) if result.text("readOnly") == "1" => Err("it is read-only".to_owned()),
            (200, Some(0)) => {
                // No socket is left to depend on the old key.
                let signed_in = self.sockets.iter().filter(|(_, state)| matches!(state.link, PRIVATE | TRADE));
                cx.signals.extend(signed_in.map(|(socket, _)| Signal::Retiring(*socket)));
                cx.emit(Signal::Task(ACCOUNT));
                Ok(())
            }
            (200, Some(code)) => match meaning(code) {
                Meaning::Denied(advice) => Err(format!("{code} {text}; {advice}")),
                _ => return Err(self.obey(code, &text, OTHER, Default::default(), cx).message),
            },
            _ => return Err(self.read_http_failure(response, OTHER, cx).message),
        };
        Ok(self.keys.end_trial(verdict, cx))
    }
}

/// A PRO account's rate for one product. It raises the endpoints that start at the product's full rate.
fn read_rate(row: &Object<'_>, cx: &mut Cx<'_>) {
    let Some(product) = PRODUCTS.iter().position(|product| product.biz_type == row.text("bizType")) else { return };
    let Some(limit) = row.whole::<u32>("rate").filter(|rate| *rate > 0) else { return };
    for endpoint in OrderEndpoint::ALL {
        if PRODUCTS[product].lower_rate(endpoint).is_none() {
            cx.emit(Signal::Limit { budget: limits::order_budget(product, endpoint), limit });
        }
    }
}
