//! The config's file, for reloads.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use crate::config::Config;

#[derive(Clone)]
pub(crate) struct Source {
    path: Option<PathBuf>,
    last_read: Arc<Mutex<SystemTime>>,
}

impl Source {
    /// The file has just been read.
    pub fn new(path: Option<PathBuf>) -> Source {
        Source { path, last_read: Arc::new(Mutex::new(SystemTime::now())) }
    }

    /// It fails if the file changes something that takes a restart.
    pub fn reload(&self, present: &Config) -> Result<Config, String> {
        let mut last_read = self.last_read.lock().unwrap_or_else(PoisonError::into_inner);
        let path = self.path.as_ref().ok_or("this gateway has no config file")?;
        let new = Config::reload(path, std::mem::replace(&mut last_read, SystemTime::now()))?;
        present.fixed_difference(&new).map_or(Ok(new), |key| Err(format!("{key}: changing it needs a restart")))
    }

    pub fn log_reload(result: &Result<(), String>) {
        match result {
            Ok(()) => tracing::info!("the config is reloaded"),
            Err(why) => tracing::error!("the reload changed nothing: {why}"),
        }
    }
}
