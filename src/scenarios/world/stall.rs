//! Stalls of the gateway, and how the daemon comes out of them.

use ordergate_base::time::Time;
use ordergate_engine::Input;
use ordergate_venue::wire::NetEvent;

use super::World;

/// The gateway's process is not running, and its input piles up.
pub(super) struct Stall {
    since: Time,
    /// By account.
    pub events: Vec<(usize, NetEvent)>,
}

impl World {
    /// Until `wake`, the gateway gets no input and is not stepped.
    pub fn stall(&mut self) {
        self.stall = Some(Stall { since: self.now, events: Vec::new() });
    }

    pub fn is_running(&self) -> bool {
        self.gateway.is_some() && self.stall.is_none()
    }

    /// The first thing that the daemon does after a stall: it sends what a `commit` before it left to be sent.
    pub fn send_committed(&mut self) {
        let now = self.now;
        if self.gateway().withdraw_late(now) {
            self.gateway().step(now);
        }
        self.carry_output();
    }

    /// Ends a stall, and gives the gateway the input that has piled up.
    pub fn wake(&mut self) {
        self.wake_without_step();
        self.step();
    }

    pub fn wake_without_step(&mut self) {
        let (Stall { since, events }, now) = (self.stall.take().unwrap(), self.now);
        self.gateway().handle(now, Input::Stalled { since });
        for (client, request) in self.take_requests() {
            self.gateway().handle(now, Input::Delayed(client, request, since));
        }
        for (account, event) in events {
            self.gateway().handle(now, Input::Net(account, event));
        }
    }
}
