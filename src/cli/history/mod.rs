//! `ordergate history`: the journal's events. It reads beside a running daemon.

mod moment;
mod row;
mod sheet;

use std::io::{self, BufWriter, StdoutLock, Write};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Args;
use ordergate_base::text::{listed, printable_json};
use ordergate_base::time::Time;
use ordergate_journal::{self as store, Outline};
use serde_json::Value;

use self::moment::Moment;
use self::sheet::Sheet;
use super::ConfigFile;
use super::admin::warn;
use crate::runner::Clock;

#[derive(Args)]
pub(super) struct Options {
    #[arg(long, default_value = "json", value_parser = ["json", "csv"])]
    format: String,
    /// From this on: a span back from now (2h), a date in UTC (2026-12-31) or an RFC 3339 time
    #[arg(long, value_name = "WHEN", value_parser = Moment::parse)]
    since: Option<Moment>,
    /// Before this, in the same forms. A date includes that day
    #[arg(long, value_name = "WHEN", value_parser = Moment::parse)]
    until: Option<Moment>,
    #[arg(long)]
    strategy: Option<String>,
    #[arg(long)]
    account: Option<String>,
    /// Only what changes a position: fills, forced closes, trades by hand and adoptions
    #[arg(long)]
    fills: bool,
    /// In place of the config's
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    config: ConfigFile,
}

impl Options {
    fn wants_strategy(&self, strategy: &str) -> bool {
        self.strategy.as_ref().is_none_or(|name| name == strategy)
    }

    fn wants(&self, row: &Value) -> bool {
        let is_kind = !self.fills || row["event"] == "fill" || row["event"] == "position";
        is_kind && self.account.as_ref().is_none_or(|name| row["account"] == **name)
    }
}

enum Output {
    Json(BufWriter<StdoutLock<'static>>),
    Csv(Box<Sheet<StdoutLock<'static>>>),
}

impl Output {
    fn open(format: &str) -> io::Result<Output> {
        let out = io::stdout().lock();
        Ok(if format == "csv" { Output::Csv(Box::new(Sheet::new(out)?)) } else { Output::Json(BufWriter::new(out)) })
    }

    fn write(&mut self, row: Value) -> io::Result<()> {
        match self {
            Output::Json(out) => writeln!(out, "{}", printable_json(&row.to_string())),
            Output::Csv(sheet) => sheet.write(row),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match self {
            Output::Json(out) => out.flush(),
            Output::Csv(sheet) => sheet.flush(),
        }
    }
}

pub(super) fn run(options: Options) -> anyhow::Result<()> {
    let dir = match &options.state_dir {
        Some(dir) => dir.clone(),
        None => options.config.load(false)?.state_dir,
    };
    let clock = Clock::saved_in(&dir).unwrap_or_else(Clock::new);
    // If the system's clock has been set in this boot, the gateway's has not followed it.
    let boot = Time(clock.origin());
    let wall_clock = clock.wall();
    let unix_ms = |at: Time| if at >= boot { wall_clock.unix_ms(at) } else { at.millis() };
    let now = clock.now();
    let since_ms = options.since.map_or(0, |since| since.start_ms(unix_ms(now)));
    let until_ms = options.until.map_or(u64::MAX, |until| until.end_ms(unix_ms(now)));
    ensure!(options.since.is_none() || since_ms < until_ms, "--since must be earlier than --until");
    let clock_lag_ms = unix_ms(now).saturating_sub(now.millis());
    let scan_from = Time::from_millis(since_ms.saturating_sub(clock_lag_ms + 1));

    let unreadable = || format!("cannot read the journal in {}", dir.display());
    let outline = Outline::read(&dir).with_context(unreadable)?;
    let mut out = Output::open(&options.format)?;
    let mut written = Ok(());
    store::scan(&dir, scan_from, |strategy, at, line| {
        if options.wants_strategy(strategy)
            && (since_ms..until_ms).contains(&unix_ms(at))
            && let Some(row) = row::of(line, strategy, unix_ms(at), &outline.catalog)
            && options.wants(&row)
        {
            written = out.write(row);
        }
        written.is_ok()
    })
    .with_context(unreadable)?;
    written.and_then(|()| out.flush())?;
    if let Some(whose) = pruned(&outline, &options) {
        warn(&format!("`retention` has removed older events of {whose}, so `change` may not add up to the positions"))?;
    }
    Ok(())
}

/// The strategies that the export is about, and whose history is not whole.
fn pruned(outline: &Outline, options: &Options) -> Option<String> {
    let known = outline.pruned.iter().map(String::as_str).filter(|name| options.wants_strategy(name));
    let mut names: Vec<_> = known.collect();
    if outline.has_forgotten && options.strategy.is_none() {
        names.push("strategies that have long gone");
    }
    (!names.is_empty()).then(|| listed(names.iter()))
}
