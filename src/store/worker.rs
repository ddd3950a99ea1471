//! A thread that ends with its owner.

use std::sync::mpsc;
use std::thread::JoinHandle;

/// Dropping it disconnects the thread's receiver, and waits for the thread.
pub(super) struct Worker(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

impl Worker {
    pub fn spawn(name: &str, work: impl FnOnce(mpsc::Receiver<()>) + Send + 'static) -> std::io::Result<Worker> {
        let (stop, stopped) = mpsc::channel();
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || work(stopped))?;
        Ok(Worker(Some((stop, thread))))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
