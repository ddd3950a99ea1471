//! The values of `--since` and `--until`.

use std::time::{Duration, UNIX_EPOCH};

use ordergate_base::time::millis;

const DAY_MS: u64 = 86_400_000;

#[derive(Clone, Copy, Debug)]
pub(super) enum Moment {
    Ago(Duration),
    /// Its first millisecond, in Unix time.
    Day(u64),
    At(u64),
}

impl Moment {
    pub fn parse(text: &str) -> Result<Moment, String> {
        let is_dated = text.split_once('-').is_some_and(|(year, _)| year.len() == 4 && year.parse::<u16>().is_ok());
        if !is_dated {
            let forms = "give a span such as 2h, a date such as 2026-12-31, or a time such as 2026-12-31T18:00:00Z";
            return humantime::parse_duration(text).map(Moment::Ago).map_err(|_| forms.to_owned());
        }
        if !text.contains(['T', 't', ' ']) {
            let day = utc_ms(&format!("{text}T00:00:00")).map(Moment::Day);
            return day.ok_or("there is no such date; write one from 1970 on, as in 2026-12-31".into());
        }
        let form = "it is not a time such as 2026-12-31T18:00:00Z or 2026-12-31T19:00:00+01:00";
        rfc3339_ms(&text.to_ascii_uppercase().replace(' ', "T")).map(Moment::At).ok_or(form.into())
    }

    pub fn start_ms(self, now_ms: u64) -> u64 {
        match self {
            Moment::Ago(span) => now_ms.saturating_sub(millis(span)),
            Moment::Day(unix_ms) | Moment::At(unix_ms) => unix_ms,
        }
    }

    /// The first millisecond that `--until` leaves out.
    pub fn end_ms(self, now_ms: u64) -> u64 {
        match self {
            Moment::Day(unix_ms) => unix_ms + DAY_MS,
            other => other.start_ms(now_ms),
        }
    }
}

/// Of a date and a time without a zone.
fn utc_ms(text: &str) -> Option<u64> {
    let time = humantime::parse_rfc3339(&format!("{text}Z")).ok()?;
    time.duration_since(UNIX_EPOCH).ok().map(millis)
}

/// `humantime` reads no zone but UTC.
fn rfc3339_ms(text: &str) -> Option<u64> {
    if let Some(utc) = text.strip_suffix('Z') {
        return utc_ms(utc);
    }
    let (local, zone) = text.split_at(text.rfind(['+', '-'])?);
    let offset_ms = utc_ms(&format!("1970-01-01T{}:00", &zone[1..]))?;
    let local_ms = utc_ms(local)?;
    Some(if zone.starts_with('+') { local_ms.saturating_sub(offset_ms) } else { local_ms + offset_ms })
}

#[cfg(test)]
mod tests {
    use super::*;

    const NEW_YEAR: u64 = 1_798_761_600_000;

    #[test]
    fn spans_dates_and_times_are_read() {
        let bounds = |text| Moment::parse(text).map(|own| (own.start_ms(NEW_YEAR), own.end_ms(NEW_YEAR))).unwrap();
        assert_eq!(bounds("2026-12-31"), (NEW_YEAR - DAY_MS, NEW_YEAR));
        for text in ["2h", "2026-12-31T22:00:00Z", "2027-01-01t03:30:00.000+05:30", "2026-12-31 17:00:00-05:00"] {
            assert_eq!(bounds(text), (NEW_YEAR - 7_200_000, NEW_YEAR - 7_200_000), "{text}");
        }
        assert_eq!(bounds("500000000000years"), (0, 0));
    }

    #[test]
    fn what_is_none_of_them_is_told_the_form() {
        let times = ["2026-12-31T18:00:00", "2026-12-31T18:00Z", "2026-12-31T18:00:00+25:00", "2026-12-31Té+é"];
        for text in ["", "yesterday", "31.12.2026", "2026-02-30", "1969-12-31", "2026-1-1"].into_iter().chain(times) {
            assert!(Moment::parse(text).is_err_and(|error| error.contains("2026-12-31")), "{text}");
        }
    }
}
