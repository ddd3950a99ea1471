//! An event with what the export adds to it: whose it is, when it was, and what it did to the position.

use std::time::UNIX_EPOCH;

use ordergate_base::time::ms;
use ordergate_protocol::Decimal;
use ordergate_records::Catalog;
use serde_json::Value;

/// The end of the year 9999.
const LAST_MS: u64 = 253_402_300_799_999;

pub(super) fn of(line: &str, strategy: &str, unix_ms: u64, catalog: &Catalog) -> Option<Value> {
    let mut row = serde_json::from_str::<Value>(line).ok().filter(Value::is_object)?;
    row["strategy"] = strategy.into();
    row["time"] = rfc3339(unix_ms).into();
    if let (Some(account), Some(seq)) = (row["account"].as_str(), row["seq"].as_u64())
        && let Some(books) = catalog.at(account, seq)
    {
        row["account"] = catalog.label(books).as_str().into();
        row["identity"] = books.identity.as_str().into();
    }
    if row["event"] == "fill" {
        row["change"] = change(&row).map(|change| change.normalize().to_string()).into();
    }
    Some(row)
}

pub(super) fn rfc3339(unix_ms: u64) -> Option<String> {
    (unix_ms <= LAST_MS).then(|| humantime::format_rfc3339_millis(UNIX_EPOCH + ms(unix_ms)).to_string())
}

pub(super) fn decimal(value: &Value) -> Option<Decimal> {
    value.as_str()?.parse().ok()
}

fn change(fill: &Value) -> Option<Decimal> {
    let qty = decimal(&fill["qty"])?;
    let traded = if fill["side"] == "buy" { qty } else { -qty };
    let base_fee = decimal(&fill["base_fee"]).or_else(|| inferred_base_fee(fill));
    traded.checked_sub(base_fee.unwrap_or_default())
}

/// The fills that earlier releases recorded lack `base_fee`. Their spot markets are `spot:BASEQUOTE` and `BASEQUOTE`.
fn inferred_base_fee(fill: &Value) -> Option<Decimal> {
    let market = fill["market"].as_str()?;
    let symbol = market.strip_prefix("spot:").unwrap_or(market);
    let asset = fill["fee_asset"].as_str().filter(|asset| !asset.is_empty())?;
    let is_base = !symbol.contains([':', '-']) && symbol.starts_with(asset) && !symbol.ends_with(asset);
    if is_base { decimal(&fill["fee"]) } else { None }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_a_fee_in_the_coin_that_is_traded_on_spot_lowers_the_position() {
        for (market, side, fee_asset, base_fee, expected) in [
            ("spot:ETHUSDT", "buy", "ETH", Some("0.1"), "1.9"),
            ("spot:ETHUSDT", "sell", "ETH", Some("-0.1"), "-1.9"),
            ("spot:ETHUSDT", "buy", "ETH", None, "1.9"),
            ("ETHUSDC", "sell", "ETH", None, "-2.1"),
            ("spot:ETHUSDT", "sell", "USDT", None, "-2"),
            ("spot:ETHUSDT", "buy", "MNT", None, "2"),
            ("inverse:BTCUSD", "buy", "BTC", None, "2"),
            ("BTC-USDC-PERP", "buy", "BTC", None, "2"),
        ] {
            let fill = json!({"event": "fill", "market": market, "side": side, "qty": "2", "fee": "0.1",
                "fee_asset": fee_asset, "base_fee": base_fee});
            assert_eq!(of(&fill.to_string(), "a", 0, &Catalog::default()).unwrap()["change"], expected, "{fill}");
        }
    }
}
