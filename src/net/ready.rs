//! Which of the run loop's sources have something to do. The loop polls its sockets itself, with no task or channel
//! in between, so each source has a waker that puts its token in this queue.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Wake, Waker};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Token {
    Control,
    Timer,
    /// Dials and HTTP calls that have ended.
    Calls,
    Socket(u64),
    Listener,
    Peer(u64),
    /// The layer that serves the native API.
    Native,
    /// etcd has confirmed records, or the lead has changed.
    Replica,
}

#[derive(Clone, Default)]
pub(crate) struct Ready(Shared, super::ready_channel::Ready);

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<Queue>>);

#[derive(Default)]
struct Queue {
    /// Each at most once, so that sources take turns.
    tokens: VecDeque<Token>,
    sleeper: Option<Waker>,
}

struct Source(Shared, Token);

impl Wake for Source {
    fn wake(self: Arc<Source>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Source>) {
        let mut queue = self.0.lock();
        if !queue.tokens.contains(&self.1) {
            queue.tokens.push_back(self.1);
        }
        let sleeper = queue.sleeper.take();
        drop(queue);
        sleeper.into_iter().for_each(Waker::wake);
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Ready {
    /// The waker for a new source, which is queued for its first poll. Whoever takes a token must poll the source
    /// until it is pending, or wake it again.
    pub fn add(&self, token: Token) -> Waker {
        if crate::base::plain(crate::base::CHANNEL) {
            return self.1.add(token);
        }
        let waker = Waker::from(Arc::new(Source(self.0.clone(), token)));
        waker.wake_by_ref();
        waker
    }

    pub fn pop(&self) -> Option<Token> {
        if crate::base::plain(crate::base::CHANNEL) {
            return self.1.pop();
        }
        self.0.lock().tokens.pop_front()
    }

    pub fn len(&self) -> usize {
        if crate::base::plain(crate::base::CHANNEL) {
            return self.1.len();
        }
        self.0.lock().tokens.len()
    }

    /// Until there is a token. If there is one already, the kernel and the runtime's tasks are first given their turn.
    pub async fn wait(&self) {
        if crate::base::plain(crate::base::CHANNEL) {
            return self.1.wait().await;
        }
        if self.len() > 0 {
            return tokio::task::yield_now().await;
        }
        std::future::poll_fn(|cx| {
            let mut queue = self.0.lock();
            queue.sleeper = queue.tokens.is_empty().then(|| cx.waker().clone());
            if queue.sleeper.is_some() { Poll::Pending } else { Poll::Ready(()) }
        })
        .await;
    }
}
