//! Exact decimals from text.

use rust_decimal::Decimal;

/// Every amount stays below this, so that no product of two and no sum of many can overflow.
const BOUND: i64 = 100_000_000_000_000;
const MAX_PLACES: u32 = 18;
/// A number with no more digits than this before its point is below [`BOUND`].
const MAX_WHOLE_DIGITS: usize = 14;

/// Reads `2500.25`, `.5`, `+3` or `1e-5` without rounding. The error completes the sentence "`price` …".
pub fn exact(text: &str) -> Result<Decimal, &'static str> {
    let value = read(text, false)?;
    if value.scale() > MAX_PLACES { Err("has more than 18 decimal places") } else { Ok(value) }
}

/// Reads a venue's number, dropping digits beyond the 28 that a `Decimal` holds.
pub fn lenient(text: &str) -> Option<Decimal> {
    // Venues write an absent number as an empty string.
    if text.is_empty() { None } else { read(text, true).ok() }
}

/// Digits with at most one point, few enough for a `u64`: nearly every number.
fn read_short(text: &[u8]) -> Option<Decimal> {
    if text.is_empty() || text.len() > MAX_WHOLE_DIGITS {
        return None;
    }
    let mut digits = 0_u64;
    let mut point = None;
    for (at, byte) in text.iter().enumerate() {
        match byte {
            b'0'..=b'9' => digits = digits * 10 + u64::from(byte - b'0'),
            b'.' if point.is_none() && at > 0 => point = Some(at),
            _ => return None,
        }
    }
    let mut scale = point.map_or(0, |at| text.len() - at - 1) as u32;
    while scale > 0 && digits.is_multiple_of(10) {
        digits /= 10;
        scale -= 1;
    }
    Some(Decimal::from_parts(digits as u32, (digits >> 32) as u32, 0, false, scale))
}

fn read(text: &str, round: bool) -> Result<Decimal, &'static str> {
    read_short(text.as_bytes()).map_or_else(|| read_any(text, round), Ok)
}

fn read_any(text: &str, round: bool) -> Result<Decimal, &'static str> {
    const NOT_A_NUMBER: &str = "is not a decimal number such as 2500.25 (use a point, and no separators)";
    const TOO_LARGE: &str = "is too large (the limit is 1e14)";
    let text = text.trim();
    let (number, exponent) = match text.split_once(['e', 'E']) {
        Some((number, exponent)) => (number, i64::from(exponent.parse::<i32>().map_err(|_| NOT_A_NUMBER)?)),
        None => (text, 0),
    };
    let digits = number.strip_prefix(['-', '+']).unwrap_or(number);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if whole.len() + fraction.len() == 0 || !whole.bytes().chain(fraction.bytes()).all(|b| b.is_ascii_digit()) {
        return Err(NOT_A_NUMBER);
    }
    let fraction = fraction.trim_end_matches('0');
    let mut scale = fraction.len() as i64 - exponent;
    let mut mantissa: i128 = 0;
    for digit in whole.bytes().chain(fraction.bytes()) {
        if mantissa < 10_i128.pow(27) {
            mantissa = mantissa * 10 + i128::from(digit - b'0');
        } else if round || digit == b'0' {
            scale -= 1;
        } else {
            return Err(if whole.len() > MAX_WHOLE_DIGITS { TOO_LARGE } else { "has more than 28 significant digits" });
        }
    }
    if mantissa == 0 {
        return Ok(Decimal::ZERO);
    }
    while scale < 0 && mantissa < i128::from(BOUND) {
        mantissa *= 10;
        scale += 1;
    }
    let scale = u32::try_from(scale).map_err(|_| TOO_LARGE)?;
    let value = Decimal::try_from_i128_with_scale(mantissa, scale).map_err(|_| "has more than 18 decimal places")?;
    if value >= Decimal::from(BOUND) {
        return Err(TOO_LARGE);
    }
    Ok(if number.starts_with('-') { -value } else { value }.normalize())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_people_write() {
        for (text, value) in [
            ("2500.250", "2500.25"),
            ("1e-5", "0.00001"),
            ("1.5E+3", "1500"),
            (" .5 ", "0.5"),
            ("+3.", "3"),
            ("-0", "0"),
            ("0.1000000000000000000000000000000000", "0.1"),
            ("1234567890.123456789012345678", "1234567890.123456789012345678"),
        ] {
            assert_eq!(exact(text).unwrap().to_string(), value);
        }
    }

    #[test]
    fn the_short_way_reads_the_same() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let text: String = (0..random.u8(..17))
                .map(|_| crate::testing::samples::pick(&mut random, b"0000001239.") as char)
                .collect();
            let parts = |value: Result<Decimal, _>| value.map(|value| value.serialize());
            assert_eq!(parts(read(&text, false)), parts(read_any(&text, false)), "{text}");
        }
    }

    #[test]
    fn refuses_rather_than_rounds() {
        for text in
            ["", ".", "1,5", "1_000", "NaN", "inf", "0x10", "1e", "--1", "1e14", "1e2000000000", "1e-19", "1e-999"]
        {
            assert!(exact(text).is_err(), "{text}");
        }
        let long = "1.00000000000000000000000000000000001";
        assert!(exact(long).is_err());
        assert_eq!(lenient(long), Some(Decimal::ONE));
    }
}
