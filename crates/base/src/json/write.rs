//! Writing JSON piece by piece, for order events. A reply to `orders` holds thousands of them, and every other strategy
//! waits while it is written.

use rust_decimal::Decimal;

pub trait Emit {
    /// As it is.
    fn raw(&mut self, text: &str) -> &mut Self;
    /// As a JSON string.
    fn quoted(&mut self, text: &str) -> &mut Self;
    fn uint(&mut self, number: u64) -> &mut Self;
    /// As a JSON string.
    fn decimal(&mut self, value: Decimal) -> &mut Self;
}

impl Emit for String {
    #[inline]
    fn raw(&mut self, text: &str) -> &mut String {
        self.push_str(text);
        self
    }

    fn quoted(&mut self, text: &str) -> &mut String {
        if text.bytes().fold(0, |any, byte| any | ESCAPED[usize::from(byte)]) == 0 {
            self.raw("\"").raw(text).raw("\"")
        } else {
            self.raw(&serde_json::to_string(text).unwrap_or_default())
        }
    }

    fn uint(&mut self, number: u64) -> &mut String {
        self.raw(itoa::Buffer::new().format(number))
    }

    fn decimal(&mut self, value: Decimal) -> &mut String {
        let mantissa = match u64::try_from(value.mantissa()) {
            Ok(mantissa) if value.is_sign_positive() => mantissa,
            // Negative and very large numbers are rare, and take the slow way.
            _ => return self.quoted(&value.to_string()),
        };
        let mut buffer = itoa::Buffer::new();
        let scale = value.scale() as usize;
        let digits = buffer.format(mantissa);
        let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale));
        self.raw("\"").raw(if whole.is_empty() { "0" } else { whole });
        if scale > 0 {
            self.raw(".").extend(std::iter::repeat_n('0', scale - fraction.len()));
            self.raw(fraction);
        }
        self.raw("\"")
    }
}

/// 1 for each byte that a JSON string cannot hold as it is.
const ESCAPED: [u8; 256] = {
    let mut table = [0; 256];
    let mut byte = 0;
    while byte < 256 {
        table[byte] = (byte < 0x20 || byte == b'"' as usize || byte == b'\\' as usize) as u8;
        byte += 1;
    }
    table
};

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::samples;

    #[test]
    fn it_writes_what_serde_and_format_write() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text = samples::name(&mut random);
            let value = samples::decimal(&mut random);
            let number = samples::number(&mut random);
            assert_eq!(
                *String::new().quoted(&text).decimal(value).uint(number),
                format!("{}{}{number}", serde_json::json!(text), serde_json::json!(value))
            );
        }
    }
}
