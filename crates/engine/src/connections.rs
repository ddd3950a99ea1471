//! Which of an account's links are needed, and how the journal keeps the sockets that the venue may still count.

use ordergate_base::time::Time;
use ordergate_protocol::Name;
use ordergate_records::{HoldRow, Record};
use ordergate_venue::wire::SocketId;
use ordergate_venue::{HoldKind, LinkId, Via};

use super::feeds::BOOK;
use super::links::{Links, Need};
use super::view::View;

/// The journal keeps a former leader whose sockets may still count as a hold, under a key that begins so.
const PREDECESSOR: &str = "predecessor/";
/// For each slot, this many keys are used in turn, so that the journal's rows stay few.
const ABANDONED_KEYS: SocketId = 61;

/// By link. `relayed` are the links that the native API follows.
pub(super) fn needs(view: &View<'_>, relayed: impl Iterator<Item = LinkId>) -> Vec<Need> {
    let used = view.markets.used();
    let links = &view.profile().links;
    let mut needs: Vec<_> = links.iter().map(|link| if link.standing { Need::Feeds } else { Need::Nothing }).collect();
    let followed = view.feeds.links().filter(|(market, _)| used[*market]).map(|(_, link)| link);
    for link in followed.chain(relayed) {
        needs[link] = Need::Feeds;
    }
    let used_markets = || view.markets.ids().filter(|market| used[*market]);
    if view.readiness.needs_books() {
        // The first order under a wildcard must not wait for a dial.
        let wildcards = used_markets().filter(|market| view.spec(*market).is_wildcard());
        for link in wildcards.filter_map(|market| view.venue.feed(market, &BOOK)) {
            needs[link] = Need::Feeds;
        }
    }
    for spec in used_markets().map(|market| view.spec(market)) {
        needs[spec.reports] = Need::Orders;
        for route in spec.routes.iter().flatten() {
            if let Via::Link(link) = route.via {
                needs[link] = Need::Orders;
            }
        }
    }
    needs
}

pub(super) fn predecessor_record(until: Time) -> Record {
    Record::Hold(HoldRow { budget: format!("{PREDECESSOR}{}", until.0).into(), until, kind: HoldKind::Throttle })
}

/// The journal keeps an abandoned socket as a hold, under a key that begins so.
fn abandoned_prefix(account: &Name) -> String {
    format!("ghost/{account}/")
}

pub(super) fn abandoned_record(account: &Name, slot: usize, socket: SocketId, until: Time) -> Record {
    let budget = format!("{}{slot}/{}", abandoned_prefix(account), socket % ABANDONED_KEYS).into();
    Record::Hold(HoldRow { budget, until, kind: HoldKind::Throttle })
}

pub(super) fn restore(links: &mut Links, now: Time, account: &Name, holds: &[HoldRow]) {
    let prefix = abandoned_prefix(account);
    for hold in holds.iter().filter(|hold| hold.until > now) {
        let slot = hold.budget.strip_prefix(&prefix).and_then(|rest| rest.split('/').next()?.parse().ok());
        if let Some(slot) = slot {
            links.restore_abandoned(slot, hold.until);
        } else if hold.budget.starts_with(PREDECESSOR) {
            links.allow_for_predecessor(hold.until);
        }
    }
}
