//! Which accounts a leader cannot use, so that a standby may be tried instead.

use std::time::Duration;

use ordergate_base::time::{Time, millis, ms, secs};
use ordergate_engine::{AccountId, Engine};
use ordergate_protocol::{AccountState, AccountStatus, MarketState, Name};
use ordergate_venue::wire::{NetEvent, Unsent};

/// Long enough for a broken connection to be made again. It is shorter than the usual `failover_after`, so that the
/// lead moves before the quotes are pulled.
const LOST_AFTER: Duration = secs(2);

#[derive(Clone, Debug)]
pub(crate) struct Loss {
    pub why: String,
    pub banned_for: Option<Duration>,
}

#[derive(Default)]
pub(crate) struct Losses {
    /// By account.
    calls: Vec<FailedCalls>,
}

/// The HTTP calls that have failed since one was last answered.
#[derive(Clone, Default)]
struct FailedCalls {
    count: u32,
    since: Time,
}

impl Losses {
    pub fn note(&mut self, now: Time, account: AccountId, event: &NetEvent) {
        let has_failed = match event {
            NetEvent::Response(_, Ok(response)) => response.status >= 500,
            NetEvent::Response(_, Err(_)) | NetEvent::Unsent(_, Unsent::Unreachable(_)) => true,
            _ => return,
        };
        if self.calls.len() <= account {
            self.calls.resize(account + 1, FailedCalls::default());
        }
        let calls = &mut self.calls[account];
        if calls.count == 0 {
            calls.since = now;
        }
        calls.count = if has_failed { calls.count.saturating_add(1) } else { 0 };
    }

    pub fn find(&self, now: Time, engine: &Engine) -> impl Iterator<Item = (Name, Loss)> {
        let are_calls_failing = move |account: AccountId| {
            self.calls.get(account).is_some_and(|calls| calls.count > 1 && now >= calls.since + LOST_AFTER)
        };
        engine.access().enumerate().filter_map(move |(account, access)| {
            let loss = match access.unready {
                Some(status) if let Some(loss) = of_status(&status) => loss,
                _ if access.cancels_by_rest_only && are_calls_failing(account) => {
                    Loss { why: "its HTTP calls fail".into(), banned_for: None }
                }
                _ => return None,
            };
            Some((access.account, loss))
        })
    }
}

/// Markets that are closed, and a gateway that waits for its turn to dial or is still reading, would be the same on
/// any host.
fn of_status(status: &AccountStatus) -> Option<Loss> {
    if status.state == AccountState::Banned {
        return Some(Loss { why: "it is banned".into(), banned_for: status.retry_after_ms.map(ms) });
    }
    let any = |state| status.markets.values().any(|market| market.state == state);
    let is_cut_off = status.connections.values().any(|link| !link.is_up() && link.for_ms >= millis(LOST_AFTER));
    let is_lost =
        !any(MarketState::Trading) && (any(MarketState::Down) || (any(MarketState::Connecting) && is_cut_off));
    if !is_lost {
        return None;
    }
    let why = status.last_error.clone()?;
    Some(Loss { why, banned_for: None })
}
