//! What a peer has yet to be sent. It is kept in pieces, since copying megabytes to grow one buffer would stall orders.

use std::collections::VecDeque;

/// A piece takes no more lines once it is this long.
const PIECE: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Backlog {
    pieces: VecDeque<Vec<u8>>,
    /// How much of the first piece has gone.
    sent: usize,
    len: usize,
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn push(&mut self, line: &[u8]) {
        self.len += line.len();
        match self.pieces.back_mut() {
            Some(last) if last.len() < PIECE => last.extend_from_slice(line),
            _ => self.pieces.push_back(line.to_vec()),
        }
    }

    /// The bytes that go next.
    pub fn front(&self) -> &[u8] {
        self.pieces.front().map_or(&[], |first| &first[self.sent..])
    }

    /// This many bytes of [`Backlog::front`] have gone.
    pub fn advance(&mut self, count: usize) {
        self.sent += count;
        self.len -= count;
        let Some(first) = self.pieces.front_mut().filter(|first| self.sent == first.len()) else { return };
        self.sent = 0;
        // The last piece is used again, unless a long line has made it large.
        if self.len == 0 && first.capacity() <= 2 * PIECE {
            first.clear();
        } else {
            self.pieces.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_leave_in_order_however_they_are_cut() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut backlog = Backlog::default();
        let mut pushed = Vec::new();
        let mut sent = Vec::new();
        for step in 0..400 {
            if step < 200 && random.bool() {
                let longest = [100, PIECE, 3 * PIECE][random.usize(..3)];
                let mut line = vec![0; random.usize(1..longest)];
                random.fill(&mut line);
                backlog.push(&line);
                pushed.extend(line);
            } else {
                let count = random.usize(..2 * PIECE).min(backlog.front().len());
                sent.extend_from_slice(&backlog.front()[..count]);
                backlog.advance(count);
            }
            assert_eq!(backlog.len(), pushed.len() - sent.len());
            assert_eq!(backlog.is_empty(), backlog.front().is_empty());
        }
        assert!(sent == pushed);
    }
}
