//! Cuts a byte stream into request lines, in bounded memory.

use crate::protocol::parse::{Parsed, parse, refuse};
use crate::protocol::{Error, ErrorCode, MAX_LINE};

#[derive(Default)]
pub(super) struct Lines {
    partial: Vec<u8>,
    /// The line is too long, and has been refused.
    skipping: bool,
}

impl Lines {
    pub fn feed(&mut self, mut bytes: &[u8], mut request: impl FnMut(Parsed)) {
        while !bytes.is_empty() {
            let piece;
            (piece, bytes) = bytes.split_at(memchr::memchr(b'\n', bytes).map_or(bytes.len(), |at| at + 1));
            let ends = piece.ends_with(b"\n");
            if self.skipping {
                self.skipping = !ends;
            } else if self.partial.len() + piece.len() > MAX_LINE {
                self.partial.extend_from_slice(&piece[..piece.len().min(1024)]);
                request(refuse(
                    &self.partial,
                    Error::new(ErrorCode::TooLarge, format!("a line may have {MAX_LINE} bytes")),
                ));
                (self.partial, self.skipping) = (Vec::new(), !ends);
            } else if ends && self.partial.is_empty() {
                parse(piece).map(&mut request);
            } else {
                self.partial.extend_from_slice(piece);
                if ends {
                    self.finish().map(&mut request);
                }
            }
        }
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
            let (mut lines, mut requests) = (Lines::default(), Vec::new());
            for chunk in text.as_bytes().chunks(size) {
                lines.feed(chunk, |parsed| requests.push(parsed));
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
