//! How far what is known of an account's markets, positions and balances can be relied on.

use std::collections::BTreeSet;
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::MarketState;

use super::{Request, Topic};
use crate::holdings::Freshness;
use crate::view::View;

/// How long a request waits for a reading that is due, and for the first one.
const READING_WAIT: Duration = secs(2);
const FIRST_READING_WAIT: Duration = secs(10);

/// Of all the readings that make up a topic.
pub(super) struct TopicFreshness {
    pub is_current: bool,
    /// Some of it has never been read.
    pub is_partial: bool,
    /// The oldest of what has been read.
    pub as_of: Option<Time>,
    pub stale_at: Time,
    /// It lacks a change that we know of.
    pub is_behind: bool,
    pub failure: Option<(Time, String)>,
}

impl TopicFreshness {
    pub fn of(view: &View<'_>, topic: Topic) -> TopicFreshness {
        match topic {
            Topic::Markets => of_markets(view),
            Topic::Balances => TopicFreshness::of_readings(view.now, &[of_balances(view, true)]),
            Topic::Positions => {
                let readings: Vec<_> =
                    position_scopes(view).into_iter().map(|scope| of_positions(view, scope)).collect();
                let mut freshness = TopicFreshness::of_readings(view.now, &readings);
                if readings.is_empty() {
                    // What is held in spot markets is the gateway's own count.
                    freshness.as_of = Some(view.now);
                }
                freshness
            }
        }
    }

    fn of_readings(now: Time, readings: &[Freshness<'_>]) -> TopicFreshness {
        TopicFreshness {
            is_current: readings.iter().all(|reading| now < reading.due && !reading.is_behind),
            is_partial: readings.iter().any(|reading| reading.as_of.is_none()),
            as_of: readings.iter().filter_map(|reading| reading.as_of).min(),
            stale_at: readings.iter().map(|reading| reading.stale_at).fold(Time::NEVER, Time::min),
            is_behind: readings.iter().any(|reading| reading.is_behind),
            failure: readings.iter().filter_map(|reading| reading.failure).max().cloned(),
        }
    }

    /// When the request is answered with whatever there is.
    pub fn answer_at(&self, request: &Request) -> Time {
        let has_failed_since = self.failure.as_ref().is_some_and(|(at, _)| *at >= request.asked);
        if self.is_current || has_failed_since {
            request.asked
        } else if self.as_of.is_none() {
            request.asked + FIRST_READING_WAIT
        } else {
            request.asked + READING_WAIT
        }
    }
}

/// Rules are read on their own schedule, so only the first reading is waited for.
fn of_markets(view: &View<'_>) -> TopicFreshness {
    let is_awaited = |market| {
        !view.spec(market).is_wildcard()
            && view.recovery.availability(market).is_none()
            && view.markets.status(market).state == MarketState::Connecting
    };
    let is_partial = view.markets.ids().any(is_awaited);
    let as_of = view.markets.shown().filter_map(|market| view.recovery.rules_read_at(market)).min();
    TopicFreshness {
        is_current: !is_partial,
        is_partial,
        as_of,
        stale_at: Time::NEVER,
        is_behind: false,
        failure: None,
    }
}

/// The scopes whose positions are read.
pub(super) fn position_scopes(view: &View<'_>) -> BTreeSet<usize> {
    let markets = view.profile().markets.iter().zip(view.markets.used());
    markets.filter(|(spec, used)| spec.has_position && **used).map(|(spec, _)| spec.scope).collect()
}

pub(super) fn of_positions<'a>(view: &View<'a>, scope: usize) -> Freshness<'a> {
    let kept = view.holdings.positions(scope);
    let rows: Vec<_> = kept.rows().copied().collect();
    let read = kept.status().read().unwrap_or_default();
    let markets = view.markets_in(scope).into_iter().filter(|market| view.spec(*market).has_position);
    let behind_since = markets.filter_map(|market| view.positions.moved_unseen(market, read, &rows)).min();
    view.holdings.freshness(kept.status(), behind_since, stream_heard(view))
}

/// A stream may tell of a fill's balances before the fill. Only for an asker is it worth a reading to make sure.
pub(super) fn of_balances<'a>(view: &View<'a>, is_for_asker: bool) -> Freshness<'a> {
    let status = view.holdings.balances.status();
    let changed = view.holdings.balances_changed;
    let is_behind = changed > status.heard() && (is_for_asker || !view.holdings.is_streaming());
    view.holdings.freshness(status, is_behind.then_some(changed), stream_heard(view))
}

fn stream_heard(view: &View<'_>) -> Option<Time> {
    view.links.last_heard(view.profile().markets.first()?.reports)
}
