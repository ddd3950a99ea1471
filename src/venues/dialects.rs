//! The list of the native APIs that the gateway serves.

use ordergate_native::NewDialect;

/// Each with its venue's name in the config.
static DIALECTS: &[(&str, NewDialect)] = &[("bybit", ordergate_bybit::dialect)];

/// The error says whose APIs are served.
pub(crate) fn dialect(venue: &str) -> Result<NewDialect, String> {
    if let Some((_, dialect)) = DIALECTS.iter().find(|(name, _)| *name == venue) {
        return Ok(*dialect);
    }
    let served: Vec<_> = DIALECTS.iter().map(|(_, dialect)| format!("{}'s", dialect().venue())).collect();
    Err(format!("only {} is served; strategies reach {venue} by the socket", served.join(" or ")))
}
