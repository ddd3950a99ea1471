//! Logs go to stderr from a thread of their own, so that a stalled journald cannot hold up a cancel.

use std::io::IsTerminal;

use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::EnvFilter;

use crate::config::LogFormat;

/// Lines that may wait for stderr. Beyond it they are dropped.
const BACKLOG: usize = 4096;

/// Dropping the guard writes what is left.
pub(super) fn start(format: LogFormat) -> WorkerGuard {
    let filter = ["ORDERGATE_LOG", "RUST_LOG"]
        .iter()
        .find_map(|name| EnvFilter::try_from_env(name).ok())
        .unwrap_or_else(|| EnvFilter::new("info"));
    let (writer, guard) = NonBlockingBuilder::default().buffered_lines_limit(BACKLOG).finish(std::io::stderr());
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(writer).with_target(false);
    match format {
        LogFormat::Json => logs.json().flatten_event(true).init(),
        // journald stamps each line itself.
        LogFormat::Text if std::env::var_os("JOURNAL_STREAM").is_some() && !std::io::stderr().is_terminal() => {
            logs.without_time().init()
        }
        LogFormat::Text => logs.init(),
    }
    guard
}
