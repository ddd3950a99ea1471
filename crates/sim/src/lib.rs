//! Simulated venues, written from the venues' documents.
//!
//! They judge the gateway, so they share no limit, signing or codec code with it.

pub mod exchange;
pub mod faults;
pub mod floor;
pub mod funds;
pub mod holding;
pub mod keys;
pub mod market;
pub mod matching;
pub mod meters;
pub mod row;
pub mod serve;
pub mod switches;
pub mod verify;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;

use self::exchange::Exchange;

/// A simulated venue, with HTTP and WebSocket on one port. The key is `demo` and the secret is `demo`.
#[derive(Clone, Debug, Parser)]
pub struct Options {
    pub venue: String,
    /// Port 0 picks a free one
    #[arg(long, default_value = "127.0.0.1:9000", value_name = "ADDR")]
    pub listen: SocketAddr,
    /// A tier as the config names it [default: the lowest]
    #[arg(long)]
    pub tier: Option<String>,
    /// Which of Rails' two published limit models to enforce
    #[arg(long, default_value = "page", value_parser = ["page", "sdk"])]
    pub model: String,
    /// Replaces the venue's order limit
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=100_000_000))]
    pub limit: Option<u64>,
    /// Replaces the length of Rails' one-minute windows, as in 5s
    #[arg(long, value_parser = span)]
    pub window: Option<Duration>,
    /// Replaces the open-order cap
    #[arg(long)]
    pub open_orders: Option<usize>,
    /// Replaces the length of a ban, as in 10s
    #[arg(long, value_parser = span)]
    pub ban: Option<Duration>,
    /// Violations within a window that bring a ban
    #[arg(long, default_value_t = 3)]
    pub strikes: usize,
    /// The share of the order limit that somebody else spends, in percent
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u64).range(..=100))]
    pub outside: u64,
    /// The share of commands that meet one of the venue's documented irregularities, in percent
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u64).range(..=100))]
    pub quirks: u64,
    /// Requests that are refused for crossing a rate limit do not count against it (Bybit)
    #[arg(long)]
    pub free_refusals: bool,
    /// List this many more markets, with the coins M00, M01 and so on
    #[arg(long, default_value_t = 0, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(..=100))]
    pub more_markets: u8,
    /// Keep the books still, so that resting orders never fill
    #[arg(long)]
    pub still: bool,
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// The API key; with a suffix, as in demo-2, it opens a separate account where the venue has several
    #[arg(long, default_value = "demo")]
    pub key: String,
    /// The HMAC secret, or the PEM of an RSA or ECDSA public key
    #[arg(long, default_value = "demo", allow_hyphen_values = true)]
    pub secret: String,
    /// Start with this market delisted; may be repeated
    #[arg(long, value_name = "MARKET")]
    pub delist: Vec<String>,
    /// Start with this market disabled; may be repeated
    #[arg(long, value_name = "MARKET")]
    pub disable: Vec<String>,
    /// Start with USDT perpetuals in hedge mode (Bybit)
    #[arg(long)]
    pub hedge: bool,
    /// Start with the key expired (Rails, Bybit)
    #[arg(long)]
    pub expired_key: bool,
    /// Start with the client's country blocked (Bybit, Bullish)
    #[arg(long)]
    pub region_block: bool,
    /// Serve TLS with this PEM certificate chain
    #[arg(long, requires = "tls_key", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, requires = "tls_cert", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
}

fn span(text: &str) -> Result<Duration, String> {
    let span = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    (10..=86_400_000).contains(&span.as_millis()).then_some(span).ok_or("must be from 10ms to 1day".into())
}

impl Options {
    pub fn from_args<'a>(args: impl IntoIterator<Item = &'a str>) -> Result<Options, clap::Error> {
        Options::try_parse_from(["sim"].into_iter().chain(args))
    }
}

/// A simulated venue's entry in the list of them.
pub struct Model {
    /// As `ordergate sim` names it.
    pub name: &'static str,
    pub open: Constructor,
}

/// `now` is in Unix milliseconds.
type Constructor = fn(&Options, now: u64) -> Result<Box<dyn Exchange>, String>;

impl Model {
    /// `now` is in Unix milliseconds.
    pub fn exchange(&self, options: &Options, now: u64) -> Result<Box<dyn Exchange>, String> {
        let mut exchange = (self.open)(options, now)?;
        switches::apply_flags(options, &mut *exchange, now)?;
        Ok(exchange)
    }
}
