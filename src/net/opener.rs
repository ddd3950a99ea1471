//! The thread that opens connections.
//!
//! A burst of calls opens dozens at once. Their TCP and TLS handshakes take a millisecond or so each, and on the thread
//! that carries orders a cancel would wait for all of them.

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use ordergate_base::thread::JoinOnDrop;
use tokio::runtime::Handle;
use tokio::sync::mpsc;

/// Jobs that the thread has not seen yet. Further callers wait.
const MAX_UNSEEN: usize = 256;

type Job = BoxFuture<'static, ()>;

/// Its thread borrows the runtime that started it, so a socket that it opens is ready for use there. Drop it before
/// that runtime.
pub(super) struct Opener {
    jobs: mpsc::Sender<Job>,
    /// Declared last: the thread ends when `jobs` is dropped.
    _thread: JoinOnDrop,
}

impl Opener {
    pub fn start() -> std::io::Result<Opener> {
        let (jobs, unseen) = mpsc::channel(MAX_UNSEEN);
        let runtime = Handle::current();
        let thread = JoinOnDrop::spawn("opener", move || runtime.block_on(work(unseen)))?;
        Ok(Opener { jobs, _thread: thread })
    }

    /// Jobs begin in the order of their calls, and run side by side. One whose caller gives up is dropped.
    pub async fn run<T: Send + 'static>(&self, job: impl Future<Output = T> + Send + 'static) -> T {
        let (job, result) = job.remote_handle();
        // It cannot fail, since the thread outlives `self.jobs`.
        let _ = self.jobs.send(job.boxed()).await;
        result.await
    }
}

async fn work(mut unseen: mpsc::Receiver<Job>) {
    let mut running = FuturesUnordered::new();
    loop {
        tokio::select! {
            job = unseen.recv() => match job {
                Some(job) => running.push(job),
                None => return,
            },
            Some(()) = running.next() => {}
        }
    }
}
