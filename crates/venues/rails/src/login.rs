//! The bearer token: asking for one, and what it says of the account.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ordergate_base::json::object::Object;
use ordergate_base::time::secs;
use ordergate_protocol::Name;
use ordergate_venue::keys::Key;
use ordergate_venue::wire::{HttpRequest, HttpResponse};
use ordergate_venue::{Cx, Found, Signal, url};

use super::limits::{self, LOGIN, TOKENS, Tier};
use super::{Rails, Token};

/// For a token that does not say how long it lasts.
const DEFAULT_LIFE_SECS: u64 = 1800;
const MAX_LIFE_SECS: u64 = 86_400;
/// How far through its life a token is renewed.
const RENEWED_AT_PERCENT: u32 = 80;
/// How far through its life it is no longer used.
const EXPIRED_AT_PERCENT: u32 = 95;

/// The JSON of a token's claims, or nothing.
fn payload(token: &str) -> String {
    let bytes = token.split('.').nth(1).and_then(|part| URL_SAFE_NO_PAD.decode(part.trim_end_matches('=')).ok());
    String::from_utf8(bytes.unwrap_or_default()).unwrap_or_default()
}

/// Rails does not say what `sub` names. Unless it is the key itself, it is taken for the account.
fn user(claims: &Object<'_>, key: &Key<()>) -> Option<Name> {
    claims.id("sub").filter(|subject| subject != key.id())
}

impl Rails {
    pub(super) fn token_request(&self, key: &Key<()>) -> HttpRequest {
        HttpRequest::new("POST", url(&self.hosts.token, "/api/v1/token", []))
            .header("x-api-key", key.id())
            .header("x-api-secret", key.secret())
    }

    pub(super) fn read_token(&mut self, body: &Object<'_>, cx: &mut Cx<'_>) -> Result<Found, String> {
        let text = body.text("access_token");
        if text.is_empty() || !text.bytes().all(|b| b.is_ascii_graphic()) {
            return Err("the reply has no usable `access_token`".into());
        }
        let payload = payload(&text);
        let claims = Object::parse(&payload);
        let issued: Option<u64> = claims.whole("iat");
        let signed = claims.whole::<u64>("exp").zip(issued).map(|(expires, issued)| expires.saturating_sub(issued));
        let shortest = [signed, body.whole("expires_in")].into_iter().flatten().min();
        let life = secs(shortest.unwrap_or(DEFAULT_LIFE_SECS).clamp(1, MAX_LIFE_SECS));
        self.clock = issued.map(|issued| (issued, cx.now));
        self.user = user(&claims, self.keys.current());
        self.token = Some(Token { text: text.as_ref().into(), expires: cx.now + life * EXPIRED_AT_PERCENT / 100 });
        self.account_type = claims.id("accountType");
        self.take_tier(&claims.text("accountType"), cx)?;
        Ok(Found::Task(life * RENEWED_AT_PERCENT / 100))
    }

    /// The lower of the config's tier and the token's applies. Only one account type has the higher limits.
    fn take_tier(&mut self, account_type: &str, cx: &mut Cx<'_>) -> Result<(), String> {
        let stated = (!account_type.is_empty()).then(|| Tier::parse(account_type).unwrap_or(Tier::Retail));
        let tier = [self.configured_tier, stated].into_iter().flatten().min().unwrap_or(Tier::Retail);
        if self.configured_tier.is_some_and(|configured| configured > tier) {
            cx.emit(Signal::Warn(format!(
                "the config says market_maker but the token says {account_type}; retail limits apply"
            )));
        }
        let mut profile = limits::profile(&self.settings, tier)?;
        if profile.tier != self.profile.tier {
            if self.sessions.iter().any(Option::is_some) {
                // Sockets are open, so markets stay on the links that they have.
                profile.markets.clone_from(&self.profile.markets);
            }
            self.profile = profile;
            cx.emit(Signal::ProfileChanged);
        }
        Ok(())
    }

    /// Reads the answer to a request for a token with a new key.
    pub(super) fn read_trial(&mut self, response: &HttpResponse, cx: &mut Cx<'_>) -> Result<Found, String> {
        let body = Object::parse(&response.body);
        let other_user = || {
            let new = user(&Object::parse(&payload(&body.text("access_token"))), self.keys.tried());
            self.user.clone().zip(new).is_some_and(|(old, new)| old != new)
        };
        let verdict = match response.status {
            _ if !self.keys.is_on_trial() => Ok(()),
            200 if other_user() => Err("its token names another account; if that is meant, restart".to_owned()),
            200 => {
                self.read_token(&body, cx)?;
                // The login task renews the token from here on, and no socket is left to depend on the old key.
                cx.emit(Signal::Task(LOGIN));
                cx.signals.extend(self.sockets.keys().map(|socket| Signal::Retiring(*socket)));
                Ok(())
            }
            400 | 401 | 403 => Err(self.read_refusal(response, TOKENS, cx)),
            _ => return Err(self.read_refusal(response, TOKENS, cx)),
        };
        Ok(self.keys.end_trial(verdict, cx))
    }
}
