//! Stands for etcd and the node around a leader's gateway. It confirms each commit after 2 ms, unless it is down.

use ordergate_base::time::{Time, ms, secs};
use ordergate_journal::{Origin, Position, Store};
use ordergate_records::Record;

use super::World;
use crate::runner::{Gateway, Outbox, Takeover, decode_records, replica};

const LEASE: std::time::Duration = secs(2);

pub struct Etcd {
    outbox: Outbox,
    /// A commit that is under way: when it ends, its records and its last batch.
    commit: Option<(Time, Vec<u8>, u64)>,
    position: Position,
    /// Every record so far.
    log: Vec<u8>,
    pub is_down: bool,
}

impl Etcd {
    pub(super) fn next_at(&self) -> Time {
        self.commit.as_ref().filter(|_| !self.is_down).map_or(Time::NEVER, |(at, ..)| *at)
    }

    /// Returns whether it has confirmed something.
    pub(super) fn tend(&mut self, now: Time) -> bool {
        if self.is_down {
            return false;
        }
        self.outbox.lead_until(now + LEASE);
        let done = self.commit.take_if(|(at, ..)| *at <= now);
        if let Some((_, records, batch)) = &done {
            self.log.extend_from_slice(records);
            self.position.offset = self.log.len() as u64;
            self.outbox.confirm(*batch, self.position);
        }
        self.commit =
            self.commit.take().or_else(|| self.outbox.take().map(|(records, batch)| (now + ms(2), records, batch)));
        done.is_some()
    }

    pub fn records(&self) -> Vec<Record> {
        decode_records(&self.log).unwrap()
    }
}

impl World {
    /// Ends the gateway, and starts one whose journal holds only what etcd has confirmed.
    pub fn take_over(&mut self, predecessor: Option<std::time::Duration>) {
        self.crash();
        let etcd = self.etcd.take();
        // What the old gateway has sent is answered before the next one starts.
        self.run(ms(30));
        let (mut records, position, log) = match etcd {
            Some(etcd) => (etcd.records(), etcd.position, etcd.log),
            None => (Vec::new(), Position { log: 1, offset: 0 }, Vec::new()),
        };
        let (mut store, (replica, outbox)) = (Store::in_memory(), replica(LEASE));
        records.push(position.record());
        store.commit(&mut records).map_err(|failure| failure.cause).unwrap();
        let settings = self.config.engine.clone();
        let takeover = Takeover { replica, position, predecessor };
        let journal = (store, if log.is_empty() { Origin::New } else { Origin::ThisHost });
        let gateway =
            Gateway::take_over(settings, journal, takeover, self.config.retention, self.now, self.random.u64(..));
        self.gateway = Some(gateway.unwrap());
        self.etcd = Some(Etcd { outbox, commit: None, position, log, is_down: false });
        self.await_confirmation();
        self.step();
    }

    /// The gateway ends in good order, and another takes over.
    pub fn hand_over(&mut self) {
        self.input(ordergate_engine::Input::StopLeading("the lead is moving".into()));
        self.within(ms(300), |world| !world.gateway().engine.has_orders_in_flight());
        let now = self.now;
        self.gateway().close(now);
        self.await_confirmation();
        self.carry_output();
        for bot in &mut self.bots {
            assert_eq!(bot.replies.remove(&0).unwrap()["error"]["message"], "the lead is moving");
        }
        self.take_over(Some(ordergate_engine::CLOSING));
    }

    fn await_confirmation(&mut self) {
        loop {
            let now = self.now;
            self.etcd().tend(now);
            if self.gateway().is_confirmed(now) {
                return;
            }
            self.now = now + ms(1);
        }
    }

    pub fn etcd(&mut self) -> &mut Etcd {
        self.etcd.as_mut().unwrap()
    }
}
