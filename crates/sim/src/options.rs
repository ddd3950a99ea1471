//! The flags of `ordergate sim`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgMatches, Args, Command, FromArgMatches};

use crate::Models;
use crate::features::Feature;

/// A simulated venue, with HTTP and WebSocket on one port. The key is `demo` and the secret is `demo`.
#[derive(Clone, Args)]
pub struct Options {
    pub venue: String,
    /// Port 0 picks a free one
    #[arg(long, default_value = "127.0.0.1:9000", value_name = "ADDR")]
    pub listen: SocketAddr,
    /// A tier as the config names it [default: the lowest]
    #[arg(long)]
    pub tier: Option<String>,
    /// Replaces the venue's order limit
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=100_000_000))]
    pub limit: Option<u64>,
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
    /// Start with USDT perpetuals in hedge mode
    #[arg(long)]
    pub hedge: bool,
    /// Start with the key expired
    #[arg(long)]
    pub expired_key: bool,
    /// Start with the client's country blocked
    #[arg(long)]
    pub region_block: bool,
    /// Serve TLS with this PEM certificate chain
    #[arg(long, requires = "tls_key", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, requires = "tls_cert", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// All that was given, for [`Options::own_flags`].
    #[arg(skip)]
    matches: ArgMatches,
    #[arg(skip)]
    pub(crate) models: Models,
}

/// Reads a flag's length of time.
pub fn span(text: &str) -> Result<Duration, String> {
    let span = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if !(10..=86_400_000).contains(&span.as_millis()) {
        return Err("must be from 10ms to 1day".into());
    }
    Ok(span)
}

impl Options {
    /// Adds the flags that the simulators share, and those of each of them.
    pub fn declare(command: Command, models: Models) -> Command {
        let mut command = Options::augment_args(command);
        for (flag, feature) in [
            ("hedge", Feature::HedgeMode),
            ("expired_key", Feature::ExpiringKeys),
            ("region_block", Feature::RegionBlock),
        ] {
            let venues = feature.titles(models).join(", ");
            command = command.mut_args(|arg| match arg.get_help() {
                Some(help) if arg.get_id() == flag => {
                    let help = format!("{help} ({venues})");
                    arg.help(help)
                }
                _ => arg,
            });
        }
        for model in models {
            command = (model.declare_flags)(command);
        }
        command
    }

    /// Reads what a command that went through [`Options::declare`] has matched.
    pub fn read(matches: &ArgMatches, models: Models) -> Result<Options, clap::Error> {
        Ok(Options { matches: matches.clone(), models, ..Options::from_arg_matches(matches)? })
    }

    pub fn parse<'a>(args: impl IntoIterator<Item = &'a str>, models: Models) -> Result<Options, clap::Error> {
        let command = Options::declare(Command::new("sim").no_binary_name(true), models);
        Options::read(&command.try_get_matches_from(args)?, models)
    }

    /// The flags that a simulator has declared for itself.
    pub fn own_flags<Flags: FromArgMatches>(&self) -> Result<Flags, String> {
        Flags::from_arg_matches(&self.matches).map_err(|error| error.to_string())
    }
}
