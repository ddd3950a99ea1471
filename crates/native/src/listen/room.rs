//! Shares out a port's connections, so that readers cannot take those that a cancel needs.
//!
//! A connection that does nothing gives way to a new one. What a connection may begin to do depends on how many are
//! busy already: the less it matters, the sooner it is refused.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use ordergate_base::time::ms;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::purpose::Purpose;

/// A connection that has been quiet for less may still be bringing its request, or taking its answer.
pub(super) const GRACE: Duration = ms(500);

pub(super) struct Room {
    most: usize,
    places: RefCell<Vec<Rc<Place>>>,
    freed: Notify,
}

/// One connection's place in the room.
pub(super) struct Place {
    activity: Cell<Activity>,
    /// Its bot may send the next cancel on it.
    has_written: Cell<bool>,
    taken_back: Notify,
}

#[derive(Clone, Copy)]
enum Activity {
    IdleSince(Instant),
    Busy(Purpose),
}

/// The connection is busy until this is dropped.
pub(super) struct Busy(Rc<Place>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.activity.set(Activity::IdleSince(Instant::now()));
    }
}

impl Place {
    pub async fn until_taken_back(&self) {
        self.taken_back.notified().await;
    }
}

impl Room {
    pub fn new(most: usize) -> Room {
        Room { most, places: RefCell::default(), freed: Notify::new() }
    }

    /// So many eighths of the connections that the port may have.
    fn eighths(&self, count: usize) -> usize {
        (self.most * count).div_ceil(8)
    }

    fn open(&self) -> usize {
        self.places.borrow().len()
    }

    /// Readers' connections are then not kept alive, since closing an idle one can cross its next request.
    pub fn is_crowded(&self) -> bool {
        self.open() > self.eighths(6)
    }

    /// A full room takes an eighth more, so that a cancel can get in. Beyond that this waits for a place to be idle.
    pub async fn enter(&self) -> Rc<Place> {
        while self.open() >= self.most {
            if self.take_one_back() {
                // Its descriptor is to be closed before the next is opened.
                tokio::task::yield_now().await;
            } else if self.open() < self.eighths(9) {
                break;
            } else {
                let _ = timeout(GRACE / 10, self.freed.notified()).await;
            }
        }
        let activity = Cell::new(Activity::IdleSince(Instant::now()));
        let place = Rc::new(Place { activity, has_written: Cell::new(false), taken_back: Notify::new() });
        self.places.borrow_mut().push(place.clone());
        place
    }

    /// The longest idle goes first. A trader's stays while a reader's is idle, even if that one must be waited for.
    fn take_one_back(&self) -> bool {
        let rank = |place: &Rc<Place>| match place.activity.get() {
            Activity::IdleSince(since) => Some((place.has_written.get(), since)),
            Activity::Busy(_) => None,
        };
        let mut places = self.places.borrow_mut();
        let idlest = places.iter().enumerate().filter_map(|(at, place)| Some((rank(place)?, at))).min();
        match idlest {
            Some(((_, since), at)) if since.elapsed() >= GRACE => {
                places.swap_remove(at).taken_back.notify_one();
                true
            }
            _ => false,
        }
    }

    pub fn leave(&self, place: &Rc<Place>) {
        self.places.borrow_mut().retain(|other| !Rc::ptr_eq(other, place));
        self.freed.notify_waiters();
    }

    pub async fn until_empty(&self) {
        while self.open() > 0 {
            self.freed.notified().await;
        }
    }

    fn count_busy(&self, is_counted: impl Fn(Purpose) -> bool) -> usize {
        let counts = |place: &&Rc<Place>| matches!(place.activity.get(), Activity::Busy(with) if is_counted(with));
        self.places.borrow().iter().filter(counts).count()
    }

    /// `None` if what is left is kept for purposes that matter more.
    pub fn begin(&self, place: &Rc<Place>, purpose: Purpose) -> Option<Busy> {
        let busy = self.count_busy(|_| true);
        let has_room = match purpose {
            Purpose::PublicSocket => {
                busy < self.eighths(7) && self.count_busy(|with| with == purpose) < self.eighths(4)
            }
            Purpose::PublicRead => busy < self.eighths(6),
            Purpose::PrivateRead => busy < self.eighths(7),
            Purpose::Write => busy < self.most,
            Purpose::WayOut => true,
        };
        if !has_room {
            return None;
        }
        place.activity.set(Activity::Busy(purpose));
        if !purpose.is_reading() {
            place.has_written.set(true);
        }
        Some(Busy(place.clone()))
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn each_purpose_leaves_room_for_those_that_matter_more() {
        use Purpose::*;
        let room = Room::new(64);
        let mut held = Vec::new();
        let mut taken = Vec::new();
        for purpose in [PublicSocket, PublicRead, PrivateRead, Write] {
            loop {
                let place = room.enter().await;
                let Some(busy) = room.begin(&place, purpose) else { break room.leave(&place) };
                held.push(busy);
            }
            taken.push(held.len());
        }
        assert_eq!(taken, [32, 48, 56, 64]);
        assert!(room.begin(&room.enter().await, WayOut).is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn an_idle_reader_gives_way_before_an_idle_trader_and_a_busy_one_never() {
        let room = Room::new(3);
        let [busy, trader, reader] = [room.enter().await, room.enter().await, room.enter().await];
        let _waiting = room.begin(&busy, Purpose::PublicRead);
        drop(room.begin(&trader, Purpose::Write));
        tokio::time::sleep(GRACE).await;
        drop(room.begin(&reader, Purpose::PublicRead));
        // The first takes the spare place, and the second waits.
        room.enter().await;
        tokio::time::sleep(ms(1)).await;
        room.enter().await;
        let is_closed = [busy, trader, reader].map(|place| place.until_taken_back().now_or_never().is_some());
        assert_eq!(is_closed, [false, false, true]);
    }
}
