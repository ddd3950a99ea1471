//! The login. Live logins are capped, so a JWT is kept across reconnects and restarts, and logged out when replaced.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use ordergate_base::errors::venue_error;
use ordergate_base::json::object::{self, Object, quote};
use ordergate_base::text::listed;
use ordergate_base::time::{Time, secs};
use ordergate_protocol::ErrorCode;
use ordergate_venue::keys::Key;
use ordergate_venue::signing::{Signer, seal, sha256_hex, unseal};
use ordergate_venue::wire::{HttpRequest, HttpResponse, WireId};
use ordergate_venue::{Cost, Cx, Found, Signal};
use ring::signature::KeyPair;
use secrecy::{ExposeSecret, SecretString};
use serde_json::json;
use smallvec::smallvec;

use super::limits::{IP, LOGINS, OTHER, PUBLIC};
use super::{Bullish, PREFIX};

const RENEW_AFTER: std::time::Duration = secs(20 * 3600);
const LIFETIME: std::time::Duration = secs(24 * 3600 - 60);
/// The DER that precedes a P-256 point in a public key.
const SPKI_PREFIX: &str = "3059301306072a8648ce3d020106082a8648ce3d030107034200";

#[derive(Default)]
pub(super) struct Session {
    jwt: Option<(SecretString, Time)>,
    /// Replaced or refused, and still to be logged out.
    retired: Option<SecretString>,
    pub account: Option<String>,
    rate_token: Option<SecretString>,
    /// The venue has just answered, so a login is not spent on an outage, and its timestamp is right.
    reachable: bool,
    last_login_nonce: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Step {
    Time,
    Login,
    Logout,
    Accounts,
}

impl Session {
    pub fn is_live(&self, now: Time) -> bool {
        self.account.is_some() && self.jwt.as_ref().is_some_and(|(_, since)| now < *since + LIFETIME)
    }

    pub fn jwt(&self) -> &str {
        self.jwt.as_ref().map_or("", |(jwt, _)| jwt.expose_secret())
    }

    pub fn secrets(&self) -> impl Iterator<Item = &str> {
        [&self.retired, &self.rate_token].into_iter().flatten().map(|secret| secret.expose_secret()).chain([self.jwt()])
    }

    pub fn take_login(&mut self, jwt: SecretString, now: Time) {
        if let Some((old, _)) = self.jwt.replace((jwt, now)) {
            self.retired = Some(old);
        }
    }

    pub fn retire(&mut self, jwt: SecretString) {
        self.retired = Some(jwt);
    }

    /// A 401 just after a login answers a request that bore the JWT before it.
    pub fn refused(&mut self, now: Time) {
        if let Some((jwt, _)) = self.jwt.take_if(|(_, since)| now >= *since + secs(10)) {
            self.retired = Some(jwt);
        }
    }
}

/// The user that an ECDSA key's `metadata` names.
pub(super) fn user_id(metadata: &str) -> Option<String> {
    Object::parse(&String::from_utf8(STANDARD.decode(metadata).ok()?).ok()?).id("userId").map(Into::into)
}

pub(super) fn read_token(login: &Object<'_>) -> Result<SecretString, String> {
    let token = login.text("token");
    if token.is_empty() || !token.bytes().all(|b| b.is_ascii_graphic()) {
        return Err("the reply has no usable `token`".into());
    }
    Ok(token.as_ref().into())
}

/// Describes a refusal that is no reason to give up the login in use.
pub(super) fn refusal_text(response: &HttpResponse) -> String {
    format!("HTTP {}, {}", response.status, venue_error(ErrorCode::VenueRejected, "", &response.body).message)
}

impl Bullish {
    /// What the login task does next. It is fixed when the task is planned, so that its cost and its reply agree.
    pub(super) fn plan_step(&mut self, now: Time) {
        let session = &self.session;
        let due = session.jwt.as_ref().is_none_or(|(_, since)| now >= *since + RENEW_AFTER);
        self.step = if !session.reachable {
            Step::Time
        } else if session.retired.is_some() {
            Step::Logout
        } else if due {
            Step::Login
        } else {
            Step::Accounts
        };
    }

    pub(super) fn step_cost(&self) -> Cost {
        match self.step {
            Step::Time => smallvec![IP, PUBLIC],
            Step::Login => smallvec![IP, LOGINS, PUBLIC, OTHER],
            Step::Logout | Step::Accounts => smallvec![IP, OTHER],
        }
    }

    pub(super) fn step_request(&mut self, now: Time) -> HttpRequest {
        // If no reply comes, the task starts over from the time.
        self.asked = std::mem::replace(&mut self.step, Step::Time);
        self.session.reachable = false;
        match self.asked {
            Step::Time => HttpRequest::new("GET", self.url("/v1/time", [])),
            Step::Login => {
                let nonce = self.next_login_nonce(now);
                self.login(self.keys.current(), nonce, now)
            }
            Step::Logout => self.logout(self.session.retired.as_ref().map_or("", |jwt| jwt.expose_secret())),
            Step::Accounts => self.bearer("GET", self.url("/v1/accounts/trading-accounts", [])),
        }
    }

    pub(super) fn logout(&self, jwt: &str) -> HttpRequest {
        HttpRequest::new("GET", self.url("/v1/users/logout", [])).header("authorization", format!("Bearer {jwt}"))
    }

    pub(super) fn next_login_nonce(&mut self, now: Time) -> u64 {
        self.session.last_login_nonce = (self.clock.millis(now) / 1000).max(self.session.last_login_nonce + 1);
        self.session.last_login_nonce
    }

    pub(super) fn login(&self, key: &Key<Signer>, nonce: u64, now: Time) -> HttpRequest {
        let stamp = self.clock.millis(now);
        let signer = &key.signer;
        let key = key.id();
        let Signer::Ecdsa(pair) = signer else {
            let signature = signer.sign(&format!("{stamp}{nonce}GET{PREFIX}/v1/users/hmac/login"));
            let request = HttpRequest::new("GET", self.url("/v1/users/hmac/login", [])).header("bx-public-key", key);
            return request
                .header("bx-timestamp", stamp.to_string())
                .header("bx-nonce", nonce.to_string())
                .header("bx-signature", signature);
        };
        let user = quote(&user_id(key).unwrap_or_default());
        let expires = nonce + 300;
        let payload = format!(
            r#"{{"userId":{user},"nonce":{nonce},"expirationTime":{expires},"biometricsUsed":false,"sessionKey":null}}"#
        );
        let der =
            STANDARD.encode([&hex::decode(SPKI_PREFIX).unwrap_or_default()[..], pair.public_key().as_ref()].concat());
        let pem =
            quote(&format!("-----BEGIN PUBLIC KEY-----\n{}\n{}\n-----END PUBLIC KEY-----", &der[..64], &der[64..]));
        let body = format!(r#"{{"publicKey":{pem},"signature":"{}","loginPayload":{payload}}}"#, signer.sign(&payload));
        HttpRequest::new("POST", self.url("/v2/users/login", [])).json(Some(body))
    }

    pub(super) fn read_step(
        &mut self,
        status: u16,
        text: &str,
        failure: Option<String>,
        cx: &mut Cx<'_>,
    ) -> Result<Found, String> {
        let body = Object::parse(text);
        match (self.asked, failure) {
            // A JWT that the venue no longer knows needs no logout.
            (Step::Logout, failure) if failure.is_none() || matches!(status, 400 | 401 | 403) => {
                self.session.retired = None
            }
            (_, Some(failure)) => return Err(failure),
            (Step::Time, _) => self.clock.observe(cx.now, body.whole("timestamp"), true),
            (Step::Login, _) => self.session.take_login(read_token(&body)?, cx.now),
            (_, None) => self.read_accounts(text)?,
        }
        if matches!(self.asked, Step::Login | Step::Logout) {
            self.remember(cx);
        }
        if let (Step::Accounts, Some((_, since))) = (self.asked, &self.session.jwt) {
            return Ok(Found::Task((*since + RENEW_AFTER).since(cx.now).max(secs(1))));
        }
        self.session.reachable = true;
        self.plan_step(cx.now);
        Ok(Found::More)
    }

    pub(super) fn read_accounts(&mut self, text: &str) -> Result<(), String> {
        let rows: Vec<_> = object::array(text)
            .ok_or("the reply is not a list of trading accounts")?
            .into_iter()
            .map(Object::parse)
            .collect();
        let known = || listed(rows.iter().filter_map(|row| row.id("tradingAccountId")));
        // The account that has our orders stays the one in use, also with another key.
        let row = match self.session.account.as_ref().or(self.settings.options.get("trading_account_id")) {
            Some(id) => rows
                .iter()
                .find(|row| row.text("tradingAccountId") == **id)
                .ok_or_else(|| format!("the key cannot use the trading account {id}; it has {}", known()))?,
            None if rows.len() == 1 => &rows[0],
            None => rows
                .iter()
                .find(|row| row.flag("isPrimaryAccount") == Some(true))
                .ok_or_else(|| format!("set `options.trading_account_id` to one of {}", known()))?,
        };
        self.session.account = Some(row.id("tradingAccountId").ok_or("the trading account has no id")?.into());
        self.session.rate_token = row
            .id("rateLimitToken")
            .filter(|token| token.bytes().all(|b| b.is_ascii_graphic()))
            .map(|token| token.as_str().into());
        Ok(())
    }

    /// A memo that another key or another host wrote does not open.
    fn sealing_secret(&self) -> String {
        [self.keys.current().secret(), self.keys.current().id(), &self.rest].join("\n")
    }

    pub(super) fn remember(&self, cx: &mut Cx<'_>) {
        let session = &self.session;
        let since = session.jwt.as_ref().map(|(_, since)| since);
        let retired = session.retired.as_ref().map(|jwt| jwt.expose_secret());
        let memo = json!({"jwt": session.jwt(), "since": since, "retired": retired});
        cx.signals.extend(seal(&self.sealing_secret(), &memo.to_string()).map(Signal::Memo));
    }

    pub(super) fn restore_session(&mut self, memo: &str) {
        let text = unseal(&self.sealing_secret(), memo).unwrap_or_default();
        let memo = Object::parse(&text);
        let secret =
            |key| Some(memo.text(key)).filter(|jwt| !jwt.is_empty()).map(|jwt| SecretString::from(jwt.as_ref()));
        self.session.jwt = secret("jwt").zip(memo.whole("since").map(Time));
        self.session.retired = secret("retired");
    }

    pub(super) fn bearer(&self, method: &str, url: String) -> HttpRequest {
        let request = HttpRequest::new(method, url).header("authorization", ["Bearer ", self.session.jwt()].concat());
        match &self.session.rate_token {
            Some(token) => request.header("bx-ratelimit-token", token.expose_secret()),
            None => request,
        }
    }

    /// `body` has no spaces between its tokens.
    pub(super) fn command(
        &mut self,
        method: &str,
        path: &str,
        body: String,
        id: Option<WireId>,
        now: Time,
    ) -> HttpRequest {
        let stamp = self.clock.millis(now);
        let nonce = self.nonces.next(id, now, stamp);
        let signature =
            sign_command(&self.keys.current().signer, &format!("{stamp}{nonce}{method}{PREFIX}{path}{body}"));
        let request = self
            .bearer(method, [&self.rest, PREFIX, path].concat())
            .header("bx-timestamp", stamp.to_string())
            .header("bx-nonce", nonce.to_string());
        request.header("bx-signature", signature).header("bx-nonce-window-enabled", "true").json(Some(body))
    }
}

/// HMAC signs the message's hex digest, and ECDSA the message.
pub(super) fn sign_command(signer: &Signer, message: &str) -> String {
    if matches!(signer, Signer::Hmac(_)) { signer.sign(&sha256_hex(message)) } else { signer.sign(message) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reference_signatures_match() {
        let signer = Signer::new("demo-secret-01").unwrap();
        let login = signer.sign("17731440000001773144000GET/trading-api/v1/users/hmac/login");
        assert_eq!(login, "e8e417dae73d97229bb77178d5770f4369fcc92c36cbb8e3e783e5db08c9d0ab");
        let body = r#"{"commandType":"V3CreateOrder","clientOrderId":"7001","symbol":"BTCUSDC","type":"LIMIT","side":"BUY","price":"60000.5","quantity":"0.25","timeInForce":"GTC","tradingAccountId":"111000000000042"}"#;
        let command = sign_command(&signer, &format!("17731440002501773144000000001POST/trading-api/v2/orders{body}"));
        assert_eq!(command, "40adb5dc6ca45047e917d1c91b22715d4aab08bc82371c6d4f3035eb996bc86c");
    }
}
