//! Tries a new key: it logs in, and checks that the login reaches the trading account in use.

use ordergate_base::json::object::Object;
use ordergate_base::time::Time;
use ordergate_venue::wire::{HttpRequest, HttpResponse};
use ordergate_venue::{Cost, Cx, Found, Signal};
use secrecy::{ExposeSecret, SecretString};
use smallvec::smallvec;

use super::Bullish;
use super::limits::{IP, KEY_TRIALS, OTHER, PUBLIC, SESSION};
use super::session::{read_token, refusal_text};

impl Bullish {
    /// Another reload may have brought yet another key since the login.
    fn trial_login(&self) -> Option<&SecretString> {
        if self.keys.is_on_trial() { self.trial_jwt.as_ref() } else { None }
    }

    pub(super) fn trial_cost(&self) -> Cost {
        if self.trial_login().is_some() { smallvec![IP, OTHER] } else { smallvec![IP, KEY_TRIALS, PUBLIC, OTHER] }
    }

    pub(super) fn trial_request(&mut self, now: Time) -> HttpRequest {
        if let Some(jwt) = self.trial_login() {
            return HttpRequest::new("GET", self.url("/v1/accounts/trading-accounts", []))
                .header("authorization", format!("Bearer {}", jwt.expose_secret()));
        }
        self.trial_jwt = None;
        self.keys.begin_trial();
        let nonce = self.next_login_nonce(now);
        self.login(self.keys.tried(), nonce, now)
    }

    pub(super) fn read_trial(&mut self, response: &HttpResponse, cx: &mut Cx<'_>) -> Result<Found, String> {
        let verdict = match response.status {
            _ if !self.keys.is_on_trial() => Ok(()),
            200 if self.trial_jwt.is_none() => {
                self.trial_jwt = Some(read_token(&Object::parse(&response.body))?);
                return Ok(Found::More);
            }
            200 => self.read_accounts(&response.body),
            400 | 401 | 403 => Err(refusal_text(response)),
            _ => return Err(self.read_failure(response, OTHER, cx).1.message),
        };
        let accepted = self.keys.is_on_trial() && verdict.is_ok();
        let found = self.keys.end_trial(verdict, cx);
        if let Some(jwt) = self.trial_jwt.take() {
            if accepted {
                self.session.take_login(jwt, cx.now);
                // No socket is left to depend on the old login.
                let private = self.sockets.iter().filter(|(_, state)| state.is_private());
                cx.signals.extend(private.map(|(socket, _)| Signal::Retiring(*socket)));
            } else {
                self.session.retire(jwt);
            }
            // The login task logs out whichever is left over.
            self.remember(cx);
            cx.emit(Signal::Task(SESSION));
        }
        Ok(found)
    }
}
