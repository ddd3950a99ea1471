//! Bybit's public sockets.

use crate::market::Category;

/// As they follow `/v5/public/`. They are the names of the engine's links, too.
const NAMES: [&str; 8] = ["linear", "inverse", "option", "spot", "spread", "rfq", "fp", "misc/status"];

#[derive(Clone, Copy, PartialEq)]
pub struct Channel(usize);

impl Channel {
    pub const COUNT: usize = NAMES.len();

    pub fn all() -> impl Iterator<Item = Channel> {
        (0..Channel::COUNT).map(Channel)
    }

    pub fn parse(name: &str) -> Option<Channel> {
        Channel::all().find(|channel| channel.name() == name)
    }

    pub fn name(self) -> &'static str {
        NAMES[self.0]
    }

    pub fn index(self) -> usize {
        self.0
    }
}

impl From<Category> for Channel {
    fn from(category: Category) -> Channel {
        Channel(category as usize)
    }
}
