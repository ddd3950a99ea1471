//! Counts what a venue sent that the gateway does not understand. It is the first sign that an API has changed.

use std::collections::BTreeSet;

use ordergate_base::text::printable;
use ordergate_protocol::Name;

/// The most different lines that are logged in one run.
const MAX_LOGGED: usize = 100;

#[derive(Default)]
pub(super) struct Unread {
    messages: u64,
    codes: u64,
    logged: BTreeSet<String>,
}

impl Unread {
    /// `what` holds no secret.
    pub fn on_message(&mut self, account: &Name, what: &str) {
        self.messages += 1;
        self.log_once(account, format!("the venue sent something that cannot be read: {}", printable(what, 120)));
    }

    pub fn on_code(&mut self, account: &Name, code: &str) {
        self.codes += 1;
        self.log_once(account, format!("the venue sent the unknown error code {}", printable(code, 32)));
    }

    pub fn messages(&self) -> u64 {
        self.messages
    }

    pub fn codes(&self) -> u64 {
        self.codes
    }

    fn log_once(&mut self, account: &Name, text: String) {
        if self.logged.len() < MAX_LOGGED && !self.logged.contains(&text) {
            tracing::warn!(%account, "{text}; `ordergate capture` records such traffic for a bug report");
            self.logged.insert(text);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_is_counted_and_each_kind_is_logged_once() {
        let mut unread = Unread::default();
        let account = Name::new("main");
        for _ in 0..3 {
            unread.on_message(&account, "a fill");
            unread.on_code(&account, "7");
        }
        assert_eq!((unread.messages(), unread.codes(), unread.logged.len()), (3, 3, 2));
        (0..500).for_each(|code| unread.on_code(&account, &code.to_string()));
        assert_eq!(unread.logged.len(), MAX_LOGGED);
    }
}
