//! The frames that wait for one socket of a bot's.

use std::cell::RefCell;
use std::collections::VecDeque;

use tokio::sync::Notify;
use tokio_tungstenite::tungstenite::Utf8Bytes;

const MAX_BYTES: usize = 4 << 20;

#[derive(Default)]
pub struct Outbox {
    queue: RefCell<Queue>,
    changed: Notify,
}

#[derive(Default)]
struct Queue {
    frames: VecDeque<Utf8Bytes>,
    bytes: usize,
    /// Why the socket is to be closed once the frames are written.
    closed: Option<String>,
}

impl Outbox {
    /// A bot that does not read is cut off, rather than left to miss a frame unawares.
    pub fn push(&self, frame: Utf8Bytes) {
        let mut queue = self.queue.borrow_mut();
        if queue.closed.is_some() {
            return;
        }
        if queue.bytes > MAX_BYTES {
            tracing::warn!("closing a socket of the native API that has left 4 MiB unread");
            *queue = Queue { closed: Some("4 MiB were left unread".into()), ..Queue::default() };
        } else {
            queue.bytes += frame.len();
            queue.frames.push_back(frame);
        }
        self.changed.notify_waiters();
    }

    pub fn close(&self, why: &str) {
        self.queue.borrow_mut().closed.get_or_insert_with(|| why.to_owned());
        self.changed.notify_waiters();
    }

    pub fn is_closed(&self) -> bool {
        self.queue.borrow().closed.is_some()
    }

    /// The next frame, or why there will be none.
    pub async fn next(&self) -> Result<Utf8Bytes, String> {
        loop {
            let changed = self.changed.notified();
            if let Some(next) = self.take() {
                return next;
            }
            changed.await;
        }
    }

    fn take(&self) -> Option<Result<Utf8Bytes, String>> {
        let mut queue = self.queue.borrow_mut();
        let Some(frame) = queue.frames.pop_front() else { return queue.closed.clone().map(Err) };
        queue.bytes -= frame.len();
        Some(Ok(frame))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_that_is_too_far_behind_is_cut_off_and_sees_no_gap() {
        let outbox = Outbox::default();
        (0..6).for_each(|_| outbox.push("x".repeat(1 << 20).into()));
        outbox.push("late".into());
        assert_eq!(outbox.take(), Some(Err("4 MiB were left unread".into())));
    }
}
