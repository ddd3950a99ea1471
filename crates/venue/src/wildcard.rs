//! An entry such as `linear:*` in a list of markets. It stands for every market of one category.

use ordergate_protocol::Name;
use smol_str::format_smolstr;

const MAX_SYMBOL: usize = 48;

pub fn is_wildcard(entry: &str) -> bool {
    entry.split_once(':').is_some_and(|(_, symbol)| symbol == "*")
}

pub fn is_symbol(text: &str) -> bool {
    (1..=MAX_SYMBOL).contains(&text.len())
        && text.bytes().all(|b| b.is_ascii_uppercase() || b.is_ascii_digit() || b == b'-' || b == b'.')
}

/// The wildcard that would cover the market, if that has the form of a name.
pub fn wildcard_of(market: &str) -> Option<Name> {
    let (category, symbol) = market.split_once(':')?;
    is_symbol(symbol).then(|| format_smolstr!("{category}:*"))
}

/// Whether the list names the market, or has its wildcard.
pub fn covers(list: &[Name], market: &str) -> bool {
    list.iter().any(|entry| entry == market) || wildcard_of(market).is_some_and(|wildcard| list.contains(&wildcard))
}

/// Whether the list and the entry, which may be a wildcard, have a market in common.
pub fn overlaps(list: &[Name], entry: &str) -> bool {
    covers(list, entry) || list.iter().any(|market| wildcard_of(market).is_some_and(|wildcard| wildcard == entry))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_covers_the_well_formed_names_of_its_category() {
        let list = ["linear:*", "spot:ETHUSDT"].map(Name::new);
        for market in ["linear:BTCUSDT", "linear:BTC-26DEC25", "linear:*", "spot:ETHUSDT"] {
            assert!(covers(&list, market), "{market}");
        }
        let long = format!("linear:{}", "A".repeat(49));
        for market in ["spot:BTCUSDT", "spot:*", "linear:btcusdt", "linear:*USDT", "linear:", "*", &long] {
            assert!(!covers(&list, market), "{market}");
        }
        assert!(overlaps(&list, "spot:*") && !overlaps(&list, "option:*"));
    }
}
