//! `ordergate history`: the journal's order and fill events. It reads beside a running daemon.

use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Context;
use clap::Args;
use serde_json::Value;

use super::ConfigFile;
use crate::base::text::printable;
use crate::base::time::{Time, ms};
use crate::daemon::Clock;
use crate::store;

/// The columns, and whether each holds a number.
const COLUMNS: [(&str, bool); 19] = [
    ("seq", true),
    ("time", false),
    ("event", false),
    ("strategy", false),
    ("account", false),
    ("market", false),
    ("client_order_id", false),
    ("venue_order_id", false),
    ("state", false),
    ("reason", false),
    ("side", false),
    ("price", true),
    ("qty", true),
    ("filled", true),
    ("fill_id", false),
    ("fee", true),
    ("fee_asset", false),
    ("rebate", true),
    ("rebate_asset", false),
];

#[derive(Args)]
pub(super) struct Options {
    #[arg(long, default_value = "json", value_parser = ["json", "csv"])]
    format: String,
    /// Only this far back, as in 2h
    #[arg(long, value_parser = humantime::parse_duration)]
    since: Option<Duration>,
    #[arg(long)]
    strategy: Option<String>,
    /// Only fills
    #[arg(long)]
    fills: bool,
    /// In place of the config's
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    config: ConfigFile,
}

pub(super) fn run(options: Options) -> anyhow::Result<()> {
    let dir = options.state_dir.map_or_else(|| options.config.load(false).map(|config| config.state_dir), Ok)?;
    let (mut out, csv) = (BufWriter::new(std::io::stdout().lock()), options.format == "csv");
    let mut written = if csv { writeln!(out, "{}", COLUMNS.map(|(name, _)| name).join(",")) } else { Ok(()) };
    let clock = Clock::saved_in(&dir).unwrap_or_else(Clock::new);
    // If the system's clock has been set in this boot, the gateway's has not followed it.
    let (boot, wall_clock) = (Time(clock.origin()), clock.wall());
    let unix_ms = |at: Time| if at >= boot { wall_clock.unix_ms(at) } else { at.millis() };
    store::scan(&dir, options.since.map_or(Time(0), |span| clock.now() - span), |strategy, at, line| {
        let event = serde_json::from_str::<Value>(line)
            .ok()
            .filter(|event| event.is_object() && (!options.fills || event["event"] == "fill"));
        if let Some(mut event) = event.filter(|_| options.strategy.as_ref().is_none_or(|name| name == strategy)) {
            (event["strategy"], event["time"]) =
                (strategy.into(), humantime::format_rfc3339_millis(UNIX_EPOCH + ms(unix_ms(at))).to_string().into());
            let line = if csv {
                COLUMNS.map(|(name, number)| cell(&event[name], number)).join(",")
            } else {
                crate::base::text::printable_json(&event.to_string())
            };
            written = writeln!(out, "{line}");
        }
        written.is_ok()
    })
    .with_context(|| format!("cannot read the journal in {}", dir.display()))?;
    Ok(written.and_then(|()| out.flush())?)
}

/// Text that a spreadsheet would take for a formula, or would round as a number, gets a leading apostrophe.
fn cell(value: &Value, number: bool) -> String {
    match value {
        Value::String(text) if !number => {
            let text = printable(text, 1000);
            let numeric = !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit() || b".eE-/".contains(&b));
            let guard = if numeric || text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
            format!("\"{guard}{}\"", text.replace('"', "\"\""))
        }
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    }
}
