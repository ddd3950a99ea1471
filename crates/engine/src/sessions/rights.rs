//! What the config lets a client do. It is asked again on every request, and after every reload.

use ordergate_base::text::listed;
use ordergate_protocol::{Error, ErrorCode, Name};

use super::{Identity, Sessions};
use crate::feeds::{ORDERS, TRAFFIC};
use crate::grants::{Grant, Grants};
use crate::output::ClientId;
use crate::settings::{Policy, Settings};

/// The channels that show the account's money. The ops of the same names take the same rights.
const PRIVATE_CHANNELS: [&str; 3] = ["positions", "balances", "wallet"];

fn forbidden(message: impl Into<String>) -> Error {
    Error::new(ErrorCode::Forbidden, message)
}

/// A listed name that differs from `name` only in case or punctuation.
fn near_miss<'a>(settings: &'a Settings, name: &Name) -> Option<&'a Name> {
    if settings.strategies.contains_key(name) {
        return None;
    }
    let letters =
        |name: &Name| name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect::<String>();
    settings.strategies.keys().find(|listed| *listed != "*" && letters(listed) == letters(name))
}

/// Why this user may not be this strategy. Without one, why nobody may.
fn objection(settings: &Settings, name: &Name, uid: Option<u32>) -> Option<&'static str> {
    if near_miss(settings, name).is_some() {
        Some("differs only in case or punctuation from one in the config")
    } else if !settings.allow_unlisted && !settings.strategies.contains_key(name) {
        Some("is not listed in the config")
    } else if settings.policy(name).and_then(|policy| policy.uid).zip(uid).is_some_and(|(owner, uid)| owner != uid) {
        Some("belongs to another user")
    } else {
        None
    }
}

pub(super) fn check_name(settings: &Settings, name: &Name, uid: Option<u32>) -> Result<(), Error> {
    let Some(why) = objection(settings, name, uid) else { return Ok(()) };
    let hint = match near_miss(settings, name) {
        Some(meant) => format!(", {meant}, whose limits would not apply to it"),
        None if settings.strategies.contains_key(name) => String::new(),
        None => {
            let usable = settings.strategies.keys().filter(|other| objection(settings, other, uid).is_none());
            format!("; {}: {}", if uid.is_some() { "this user may be" } else { "it has" }, listed(usable))
        }
    };
    Err(forbidden(format!("the strategy {name} {why}{hint}")))
}

/// Fails for a name that no client could take.
pub fn policy_of(settings: &Settings, name: &Name) -> Result<Policy, Error> {
    check_name(settings, name, None).map(|()| settings.policy(name).cloned().unwrap_or_default())
}

pub(super) fn grant(settings: &Settings, name: &Name, uid: Option<u32>, greeted: bool) -> Grant {
    Grant {
        policy: settings.policy(name).cloned().unwrap_or_default(),
        revoked: objection(settings, name, uid),
        greeted,
    }
}

impl Identity {
    pub fn trader(&self) -> Result<&Name, Error> {
        self.strategy.as_ref().ok_or_else(|| forbidden("this needs a `strategy` in `hello`"))
    }

    pub fn check_admin(&self) -> Result<(), Error> {
        if self.admin { Ok(()) } else { Err(Error::not_admin()) }
    }

    /// Whose orders a request is about. An admin may name another strategy.
    pub fn owner<'a>(&'a self, named: Option<&'a Name>) -> Result<&'a Name, Error> {
        match named {
            Some(name) if self.strategy.as_ref() != Some(name) => self.check_admin().map(|()| name),
            _ => self.trader(),
        }
    }
}

impl Sessions {
    /// Grants every strategy what the settings now say.
    pub fn regrant(&self, settings: &Settings, grants: &mut Grants) {
        for (name, strategy) in &self.strategies {
            let greeted = grants.get(name).is_some_and(|grant| grant.greeted);
            grants.set(name, grant(settings, name, strategy.uid, greeted));
        }
    }

    pub fn set_admin(&mut self, id: ClientId, admin: bool) {
        self.clients.entry(id).and_modify(|client| client.admin = admin);
    }

    pub fn may_see(&self, id: ClientId, account: &Name, market: Option<&Name>, grants: &Grants) -> bool {
        let Some(client) = self.clients.get(&id).filter(|client| client.greeted) else { return false };
        client.strategy.as_ref().is_none_or(|strategy| grants.check_reach(strategy, account, market).is_ok())
    }

    /// A strategy that can only get out keeps the public channels, which it needs for that.
    pub fn check_channel(
        &self,
        id: ClientId,
        (account, market, channel): (&Name, Option<&Name>, &Name),
        settings: &Settings,
        grants: &Grants,
    ) -> Result<(), Error> {
        let client = &self.clients[&id];
        let is_private = PRIVATE_CHANNELS.contains(&channel.as_str());
        if [ORDERS, TRAFFIC].contains(channel) {
            Identity { greeted: true, admin: client.admin, strategy: None }.check_admin()?;
        }
        match &client.strategy {
            Some(strategy) if is_private => grants.check(strategy, account, market),
            Some(strategy) => grants.check_reach(strategy, account, market),
            None if is_private && !client.admin && !settings.allow_unlisted => {
                Err(forbidden(format!("only an admin or a listed strategy may read `{channel}`")))
            }
            None => Ok(()),
        }
    }
}
