//! A mutation fuzzer for anything that reads JSON from outside. `FUZZ=n` multiplies the rounds.

const VALUES: &[&str] = &[
    "null",
    "true",
    "[]",
    "{}",
    "[null]",
    "\"\"",
    "0",
    "-1",
    "\"-1\"",
    "1e400",
    "\"99999999999999\"",
    "\"1e-28\"",
    "18446744073709551615",
    "\"18446744073709551615\"",
    "4294967295",
    "429",
    "403",
    "\"\\ud800\"",
    "\"\\u0000\\n\"",
    "\"é漢\"",
    "\"NaN\"",
    "\"0.0000000000000000000000000001\"",
];

pub fn rounds(usual: usize) -> usize {
    usual * std::env::var("FUZZ").map_or(1, |factor| factor.parse().unwrap())
}

/// Mostly swaps one value for an awkward one, which keeps the JSON whole and so reaches deep into a decoder.
pub fn mutate(random: &mut fastrand::Rng, text: &str) -> Vec<u8> {
    let mut bytes = text.as_bytes().to_vec();
    for _ in 0..random.usize(1..3) {
        let at = random.usize(..=bytes.len());
        match random.u8(..8) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, random.u8(..)),
            2 => drop(bytes.drain(at..(at + random.usize(..12)).min(bytes.len()))),
            _ => {
                let Some(start) = bytes[at..].iter().position(|byte| *byte == b':').map(|colon| at + colon + 1) else {
                    continue;
                };
                let end =
                    bytes[start..].iter().position(|byte| b",}".contains(byte)).map_or(bytes.len(), |end| start + end);
                bytes.splice(start..end, VALUES[random.usize(..VALUES.len())].bytes());
            }
        }
    }
    bytes
}
