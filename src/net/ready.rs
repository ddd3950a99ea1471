//! Which of the run loop's sources have something to do. The loop polls its sockets itself, so each source has a waker
//! that sends its token down one channel.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Wake, Waker};

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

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

#[derive(Clone)]
pub(crate) struct Ready(Rc<Channel>);

/// It holds each source at most once. That bounds it, and makes the sources take turns.
struct Channel {
    sender: UnboundedSender<Arc<Source>>,
    receiver: RefCell<UnboundedReceiver<Arc<Source>>>,
    /// The one that ended a wait.
    first: RefCell<Option<Arc<Source>>>,
}

struct Source {
    token: Token,
    queued: AtomicBool,
    sender: UnboundedSender<Arc<Source>>,
}

impl Wake for Source {
    fn wake(self: Arc<Source>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Source>) {
        if !self.queued.swap(true, Ordering::AcqRel) {
            // It fails only once the loop has ended.
            let _ = self.sender.send(self.clone());
        }
    }
}

impl Default for Ready {
    fn default() -> Ready {
        let (sender, receiver) = mpsc::unbounded_channel();
        Ready(Rc::new(Channel { sender, receiver: RefCell::new(receiver), first: RefCell::default() }))
    }
}

impl Ready {
    /// The waker for a new source, which is queued for its first poll. Whoever takes a token must poll the source
    /// until it is pending, or wake it again.
    pub fn add(&self, token: Token) -> Waker {
        let source = Source { token, queued: AtomicBool::new(false), sender: self.0.sender.clone() };
        let waker = Waker::from(Arc::new(source));
        waker.wake_by_ref();
        waker
    }

    pub fn pop(&self) -> Option<Token> {
        let source = self.0.first.take().or_else(|| self.0.receiver.borrow_mut().try_recv().ok())?;
        source.queued.swap(false, Ordering::AcqRel);
        Some(source.token)
    }

    pub fn len(&self) -> usize {
        usize::from(self.0.first.borrow().is_some()) + self.0.receiver.borrow().len()
    }

    /// Until there is a token. If there is one already, the kernel and the runtime's tasks are first given their turn.
    pub async fn wait(&self) {
        if self.len() > 0 {
            return tokio::task::yield_now().await;
        }
        self.0.first.replace(std::future::poll_fn(|cx| self.0.receiver.borrow_mut().poll_recv(cx)).await);
    }
}
