//! The subscribers of one channel.

use bytes::Bytes;

use crate::output::{ClientId, Output};

#[derive(Default)]
pub(super) struct Audience(Vec<Subscriber>);

struct Subscriber {
    client: ClientId,
    /// A line was left out because the client was not keeping up.
    missed: bool,
}

impl Audience {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, client: ClientId) {
        if self.0.iter().all(|other| other.client != client) {
            self.0.push(Subscriber { client, missed: false });
        }
    }

    pub fn remove(&mut self, client: ClientId) {
        self.0.retain(|other| other.client != client);
    }

    /// The line is encoded once. A congested client is only marked as having missed it.
    pub fn tell(&mut self, out: &mut Output, line: &Bytes) {
        for Subscriber { client, missed } in &mut self.0 {
            if out.is_congested(*client) {
                *missed = true;
            } else {
                out.send(*client, line.clone());
            }
        }
    }

    /// Whether the client has missed anything since this was last asked.
    pub fn take_missed(&mut self, client: ClientId) -> bool {
        let subscriber = self.0.iter_mut().find(|other| other.client == client);
        subscriber.is_some_and(|subscriber| std::mem::take(&mut subscriber.missed))
    }
}
