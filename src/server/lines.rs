//! Cuts a byte stream into request lines, in bounded memory.

use std::ops::ControlFlow;

use ordergate_base::lines::parse::{Parsed, parse, refuse};
use ordergate_protocol::{Error, ErrorCode, MAX_LINE};

#[derive(Default)]
pub(super) struct Lines {
    partial: Vec<u8>,
    /// The line is too long, and has been refused.
    skipping: bool,
}

impl Lines {
    /// Stops after the request for which `request` returns `Break`. Returns how many of the bytes it has taken.
    pub fn feed(&mut self, bytes: &[u8], mut request: impl FnMut(Parsed) -> ControlFlow<()>) -> usize {
        let mut rest = bytes;
        while !rest.is_empty() {
            let piece;
            (piece, rest) = rest.split_at(memchr::memchr(b'\n', rest).map_or(rest.len(), |at| at + 1));
            if self.take(piece).is_some_and(|parsed| request(parsed).is_break()) {
                break;
            }
        }
        bytes.len() - rest.len()
    }

    /// `piece` has no newline, except at its end.
    fn take(&mut self, piece: &[u8]) -> Option<Parsed> {
        let ends = piece.ends_with(b"\n");
        if self.skipping {
            self.skipping = !ends;
            return None;
        }
        if self.partial.len() + piece.len() > MAX_LINE {
            self.partial.extend_from_slice(&piece[..piece.len().min(1024)]);
            self.skipping = !ends;
            let error = Error::new(ErrorCode::TooLarge, format!("a line may have {MAX_LINE} bytes"));
            return Some(refuse(&std::mem::take(&mut self.partial), error));
        }
        if ends && self.partial.is_empty() {
            return parse(piece);
        }
        self.partial.extend_from_slice(piece);
        if ends { self.finish() } else { None }
    }

    /// A last line needs no newline.
    pub fn finish(&mut self) -> Option<Parsed> {
        parse(&std::mem::take(&mut self.partial))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_line_is_refused_once_with_its_id_however_it_is_cut() {
        let text = format!(
            "{{\"id\":1,\"op\":\"ping\"}}\r\n\n{{\"id\":2,\"x\":\"{}\"}}\n{{\"id\":3,\"op\":\"ping\"}}",
            "x".repeat(200_000)
        );
        for size in [1, 7, 4096, 1 << 20] {
            let mut lines = Lines::default();
            let mut requests = Vec::new();
            for chunk in text.as_bytes().chunks(size) {
                let mut rest = chunk;
                while !rest.is_empty() {
                    let taken = lines.feed(rest, |parsed| {
                        requests.push(parsed);
                        ControlFlow::Break(())
                    });
                    rest = &rest[taken..];
                }
                assert!(lines.partial.len() <= MAX_LINE);
            }
            requests.extend(lines.finish());
            let seen: Vec<_> =
                requests.into_iter().map(|parsed| (parsed.id, parsed.request.err().map(|error| error.code))).collect();
            assert_eq!(
                seen,
                [(Some(1.into()), None), (Some(2.into()), Some(ErrorCode::TooLarge)), (Some(3.into()), None)]
            );
        }
    }
}
