//! The words for why an order ends.

use ordergate_protocol::Name;

/// Why an order is cancelled, or why it ended other than filled: the word that the strategy gets.
#[derive(Clone, Debug, PartialEq)]
pub struct Reason(pub(super) Name);

impl Reason {
    pub const REQUESTED: Reason = Reason::new("requested");
    pub const DISCONNECT: Reason = Reason::new("disconnect");
    pub const HEARTBEAT: Reason = Reason::new("heartbeat");
    pub const OWNER_ABSENT: Reason = Reason::new("owner_absent");
    pub const HALTED: Reason = Reason::new("halted");
    pub const SHUTDOWN: Reason = Reason::new("shutdown");
    pub const BANNED: Reason = Reason::new("banned");
    pub const OUTAGE: Reason = Reason::new("outage");
    pub const MARKET_SWEPT: Reason = Reason::new("market_swept");
    pub const MARKET_REMOVED: Reason = Reason::new("market_removed");
    pub const JOURNAL_UNAVAILABLE: Reason = Reason::new("journal_unavailable");
    pub const MADE_WAY: Reason = Reason::new("made_way");
    pub const RISK_LIMIT: Reason = Reason::new("risk_limit");
    pub const POSITION_CLOSED: Reason = Reason::new("position_closed");
    pub const POSITION_REDUCED: Reason = Reason::new("position_reduced");
    pub const CONFLICT: Reason = Reason::new("conflict");
    pub const REPLACED: Reason = Reason::new("replaced");
    pub(super) const OVERFILLED: Reason = Reason::new("overfilled");
    pub(super) const MOVED: Reason = Reason::new("moved");
    pub(super) const STUCK_PENDING: Reason = Reason::new("stuck_pending");
    pub const UNOWNED: Reason = Reason::new("unowned");
    pub(super) const UNFILLED: Reason = Reason::new("unfilled");
    pub(super) const VENUE: Reason = Reason::new("venue");
    pub(super) const REPLACED_ELSEWHERE: Reason = Reason::new("replaced_elsewhere");
    pub(super) const NOT_FOUND: Reason = Reason::new("not_found");
    pub(super) const TTL: Reason = Reason::new("ttl");
    pub(super) const RESTART: Reason = Reason::new("restart");

    /// The venue has ended the order by itself, at a time that is not known.
    pub(super) fn is_venues(&self) -> bool {
        [Reason::VENUE, Reason::UNFILLED, Reason::REPLACED_ELSEWHERE, Reason::NOT_FOUND, Reason::MARKET_SWEPT]
            .contains(self)
    }

    const fn new(word: &'static str) -> Reason {
        Reason(Name::new_static(word))
    }
}
