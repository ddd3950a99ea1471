//! A thread that its owner waits for.

use std::thread::JoinHandle;

/// Dropping it waits for the thread, so whatever ends the thread must be dropped first.
pub struct JoinOnDrop(Option<JoinHandle<()>>);

impl JoinOnDrop {
    pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<JoinOnDrop> {
        Ok(JoinOnDrop(Some(std::thread::Builder::new().name(name.into()).spawn(work)?)))
    }
}

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        self.0.take().map(JoinHandle::join);
    }
}
