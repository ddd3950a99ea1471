//! A thread that ends with its owner.

use std::sync::mpsc;

use ordergate_base::thread::JoinOnDrop;

/// Dropping it disconnects the thread's receiver, and then waits for the thread.
pub(super) struct Worker {
    _stop: mpsc::Sender<()>,
    _thread: JoinOnDrop,
}

impl Worker {
    pub fn spawn(name: &str, work: impl FnOnce(mpsc::Receiver<()>) + Send + 'static) -> std::io::Result<Worker> {
        let (stop, stopped) = mpsc::channel();
        Ok(Worker { _stop: stop, _thread: JoinOnDrop::spawn(name, move || work(stopped))? })
    }
}
