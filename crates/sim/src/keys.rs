//! The API keys of a simulated account.

use super::faults::Outcome;

/// Logins and sockets remember their key by this, so that they notice when it is revoked or expires.
pub type KeyId = usize;

#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Valid,
    Expired,
    Revoked,
}

pub struct Key {
    pub name: String,
    /// An HMAC secret, or the PEM of a public key.
    pub secret: String,
    pub standing: Standing,
}

/// Every key that there has been. The first is the one that the simulator started with.
pub struct Keys(Vec<Key>);

impl Keys {
    pub fn new(name: &str, secret: &str) -> Keys {
        Keys(vec![Key { name: name.into(), secret: secret.into(), standing: Standing::Valid }])
    }

    pub fn get(&self, id: KeyId) -> &Key {
        &self.0[id]
    }

    pub fn is_valid(&self, id: KeyId) -> bool {
        self.0[id].standing == Standing::Valid
    }

    /// The newest key that passes the test and is not revoked. It may have expired.
    pub fn find(&self, test: impl Fn(&Key) -> bool) -> Option<KeyId> {
        self.0.iter().rposition(|key| key.standing != Standing::Revoked && test(key))
    }

    pub fn replace(&mut self, name: &str, secret: &str, keep_old: bool) -> Outcome {
        if !keep_old {
            self.revoke_all();
        } else if self.find(|key| key.name == name).is_some() {
            return Err("the old key cannot be kept beside a new one of the same name");
        }
        self.0.push(Key { name: name.into(), secret: secret.into(), standing: Standing::Valid });
        Ok(())
    }

    pub fn revoke(&mut self, name: &str) -> Outcome {
        let id = self.find(|key| key.name == name).ok_or("the account has no such key")?;
        self.0[id].standing = Standing::Revoked;
        Ok(())
    }

    pub fn restore(&mut self) {
        self.revoke_all();
        self.0[0].standing = Standing::Valid;
    }

    pub fn set_expired(&mut self, expired: bool) {
        for key in self.0.iter_mut().filter(|key| key.standing != Standing::Revoked) {
            key.standing = if expired { Standing::Expired } else { Standing::Valid };
        }
    }

    fn revoke_all(&mut self) {
        for key in &mut self.0 {
            key.standing = Standing::Revoked;
        }
    }
}
