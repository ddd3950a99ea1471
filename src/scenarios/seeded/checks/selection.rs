//! Which checks are in force, and how many cases each has judged.

use std::collections::BTreeMap;
use std::fmt::Display;

/// By the name of a check, or of one kind of its cases.
pub type Counts = BTreeMap<&'static str, u64>;

/// Each must meet cases in a run of many seeds, or it proves nothing.
const NAMES: [&str; 42] = [
    "deadline.place",
    "deadline.amend",
    "risk.place",
    "risk.amend",
    "risk.exit",
    "risk.halt",
    "risk.spending",
    "risk.rate",
    "risk.overfill",
    "books.outside",
    "books.share",
    "books.void",
    "books.closes",
    "books.unflagged",
    "books.self_trade",
    "books.by_hand",
    "books.hedged",
    "books.sub_account",
    "cancel.prompt",
    "cancel.ban",
    "cancel.recovery",
    "exit.close",
    "exit.stop",
    "isolation.start",
    "isolation.order",
    "isolation.expiry",
    "truth.orders",
    "truth.amends",
    "truth.rejected",
    "truth.positions",
    "truth.forced",
    "truth.foreign",
    "truth.state",
    "stops.protective",
    "stops.kept",
    "stops.size",
    "stops.attached",
    "stops.trailing",
    "records.unrecorded",
    "records.lost",
    "limits",
    "once",
];
/// These are met by only a few seeds in a hundred.
const RARE: [&str; 6] =
    ["books.closes", "books.unflagged", "stops.trailing", "cancel.ban", "isolation.start", "truth.forced"];
const ENOUGH_FOR_RARE: u64 = 300;

pub struct Checks {
    prefixes: Vec<String>,
    pub counts: Counts,
}

impl Checks {
    pub fn from_env() -> Checks {
        let list = std::env::var("CHECKS").unwrap_or_default();
        let prefixes: Vec<_> = list.split(',').map(str::to_owned).collect();
        for prefix in &prefixes {
            assert!(NAMES.iter().any(|name| name.starts_with(prefix)), "CHECKS: `{prefix}` is none of {NAMES:?}");
        }
        Checks { prefixes, counts: Counts::new() }
    }

    pub fn none() -> Checks {
        Checks { prefixes: Vec::new(), counts: Counts::new() }
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.prefixes.iter().any(|prefix| name.starts_with(prefix))
    }

    pub fn count(&mut self, name: &'static str) {
        *self.counts.entry(name).or_default() += 1;
    }

    #[track_caller]
    pub fn fail(&self, name: &str, message: impl Display) {
        assert!(!self.is_on(name), "{name}: {message}");
    }

    pub fn assert_each_had_cases(&self, counts: &Counts, seeds: u64) {
        for name in NAMES.into_iter().filter(|name| self.is_on(name)) {
            let may_lack = RARE.contains(&name) && seeds < ENOUGH_FOR_RARE;
            assert!(counts.contains_key(name) || may_lack, "{name}: no case in {seeds} seeds");
        }
        assert!(counts["once"] > seeds * 20, "too few orders reached the venues");
    }
}
