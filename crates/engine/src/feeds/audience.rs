//! The subscribers of one channel.

use bytes::Bytes;

use crate::output::{ClientId, Output};

/// Each with whether it has missed anything.
#[derive(Default)]
pub(super) struct Audience(Vec<(ClientId, bool)>);

impl Audience {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, client: ClientId) {
        if self.0.iter().all(|(other, _)| *other != client) {
            self.0.push((client, false));
        }
    }

    pub fn remove(&mut self, client: ClientId) {
        self.0.retain(|(other, _)| *other != client);
    }

    /// The line is encoded once. A congested client is only marked as having missed it.
    pub fn tell(&mut self, out: &mut Output, line: &Bytes) {
        for (client, missed) in &mut self.0 {
            if out.is_congested(*client) {
                *missed = true;
            } else {
                out.send(*client, line.clone());
            }
        }
    }

    /// Whether the client has missed anything since this was last asked.
    pub fn take_missed(&mut self, client: ClientId) -> bool {
        self.0.iter_mut().find(|(other, _)| *other == client).is_some_and(|(_, missed)| std::mem::take(missed))
    }
}
