//! What doctor makes of the gateway's `status` and `inspect`.

use std::time::{SystemTime, UNIX_EPOCH};

use ordergate_base::text::listed;
use ordergate_base::time::millis;
use ordergate_engine::AccountSettings;
use ordergate_protocol::{AccountState, AccountStatus, MarketState, MarketStatus, Name};
use ordergate_venue::checkup::Checkup;
use ordergate_venue::inspection::{Inspection, MarketInspection};
use ordergate_venue::wildcard::is_wildcard;
use ordergate_venue::{Rules, Venue};

use super::unowned::how_to_adopt;

/// Rails tells its time only to the second.
const NOTABLE_OFFSET_MS: u64 = 1500;

/// The daemon's answers say nothing of a config that it has not taken up.
pub(super) fn config(
    settings: &AccountSettings,
    venue: &dyn Venue,
    status: &AccountStatus,
    inspection: &Inspection,
    checkup: &mut Checkup,
) {
    let missing = settings.venue.markets.iter().filter(|name| !status.markets.contains_key(*name));
    if missing.clone().next().is_some() {
        checkup.fail("config", format!("the running gateway does not have {}; reload it", listed(missing)));
    }
    let route = settings.route(venue);
    if route != inspection.route {
        let text = format!("it says {route}, and the running gateway uses {}", inspection.route);
        checkup.fail("config", format!("{text}; restart it"));
    }
}

pub(super) fn tier(settings: &AccountSettings, status: &AccountStatus, inspection: &Inspection, checkup: &mut Checkup) {
    let Some(stated) = &inspection.stated_tier else { return };
    match settings.venue.tier.as_ref().filter(|configured| *configured != stated) {
        Some(configured) => {
            let text = format!("the config says {configured} and the venue {stated}, so {} applies", status.tier);
            checkup.note("tier", format!("{text}; correct `tier`"));
        }
        None => checkup.ok("tier", format!("the venue says {stated}, so the limits of {} apply", status.tier)),
    }
}

pub(super) fn market(
    beside_daemon: bool,
    name: &Name,
    market: &MarketInspection,
    status: &AccountStatus,
    checkup: &mut Checkup,
) {
    let Some(state) = status.markets.get(name) else { return };
    let line = format!("market {name}");
    let why = state.reason.as_deref().unwrap_or("it is still connecting");
    match (state.state, &market.rules) {
        (MarketState::Trading, _) if is_wildcard(name) => {
            return checkup.ok(&line, "each is taken on at its first use");
        }
        (_, _) if is_wildcard(name) => return checkup.fail(&line, format!("it is not ready: {why}")),
        (MarketState::Trading, Some(rules)) => checkup.ok(&line, describe(rules)),
        (MarketState::Removed, _) => checkup.note(&line, "it has left the config, and still has orders"),
        (MarketState::Unlisted, _) => {
            checkup.fail(&line, format!("{why}; correct `markets` or `environment`, unless it is suspended"))
        }
        (MarketState::Closed, _) => checkup.fail(&line, format!("{why}; wait, or take it out of `markets`")),
        (_, Some(rules)) => checkup.fail(&line, format!("{}; but it is not ready: {why}", describe(rules))),
        (_, None) => checkup.fail(&line, format!("its rules have not been read: {why}")),
    }
    if market.orders_age_ms.is_none() {
        return;
    }
    let line = format!("orders {name}");
    let others = market.foreign_orders - market.tagged_orders;
    match market.tagged_orders {
        0 => {}
        count if beside_daemon => {
            let advice = "give each gateway a state folder of its own";
            checkup.note(&line, format!("a copy of this gateway has {count} open; {advice}"));
        }
        count => checkup.note(&line, format!("the stopped gateway has {count} open, for its next start to take up")),
    }
    if others == 0 {
        checkup.ok(&line, "nobody else's are open");
    } else {
        let effect = "they count against the cap, and a cancel of the whole market takes them too";
        checkup.note(&line, format!("others have {others} open; {effect}. {}", how_to_adopt(beside_daemon)));
    }
}

pub(super) fn is_banned(status: &AccountStatus, checkup: &mut Checkup) -> bool {
    let banned = status.state == AccountState::Banned;
    if banned {
        let left = status.retry_after_ms.unwrap_or(0).div_ceil(1000);
        checkup
            .fail("ban", format!("it lasts another {left} s, and asking the venue could prolong it; try again then"));
    }
    banned
}

/// `has_orders` says that the open orders have just been read.
pub(super) fn login(status: &AccountStatus, has_orders: bool, checkup: &mut Checkup) -> bool {
    let is_shut = |market: &MarketStatus| matches!(market.state, MarketState::Closed | MarketState::Unlisted);
    let spent = status.budgets.iter().find(|(_, budget)| budget.used >= budget.limit);
    if has_orders && status.state != AccountState::Down {
        checkup.ok("login", "the venue takes the key");
        return true;
    }
    if status.markets.values().all(is_shut) {
        checkup.note("login", "not tried in full, since none of the markets is open");
    } else if let Some(why) = &status.last_error {
        let advice =
            "The key must be valid in this `environment` and from this address, and WebSockets must get through";
        checkup.fail("login", format!("{why}. {advice}"));
    } else if let Some((name, budget)) = spent {
        let wait = budget.window_ms.div_ceil(1000);
        checkup.fail(
            "login",
            format!("not tried, since the budget `{name}` is spent; it is free again in {wait} s at most"),
        );
    } else {
        checkup.fail("login", "the venue has not answered; check the firewall and any proxy, and try again");
    }
    false
}

pub(super) fn clock(inspection: &Inspection, checkup: &mut Checkup) {
    let Some(venue_ms) = inspection.venue_time_ms else { return };
    let own_ms = millis(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default());
    let offset = venue_ms.abs_diff(own_ms);
    let way = if own_ms >= venue_ms { "ahead of" } else { "behind" };
    let text = format!("this host is about {offset} ms {way} the venue");
    if offset < NOTABLE_OFFSET_MS {
        checkup.ok("clock", text);
    } else {
        checkup.note("clock", format!("{text}; requests bear the venue's time, but turn on NTP"));
    }
}

pub(super) fn state(status: &AccountStatus, checkup: &mut Checkup) {
    let left = status.retry_after_ms.unwrap_or(0).div_ceil(1000);
    match status.state {
        AccountState::Halted => checkup.note("state", "the account is halted; `ordergate resume` lifts that"),
        AccountState::Throttled => checkup.note("state", format!("the venue holds orders back for another {left} s")),
        AccountState::CreateBanned => checkup.fail("state", format!("new orders are banned; wait {left} s")),
        _ => {}
    }
}

fn describe(rules: &Rules) -> String {
    let parts = [
        ("tick", rules.tick),
        ("lot", rules.lot),
        ("least size", rules.min_qty),
        ("largest size", rules.max_qty),
        ("least value", rules.min_value),
        ("largest value", rules.max_value),
    ];
    let known = parts.into_iter().filter_map(|(name, value)| Some(format!("{name} {}", value?.normalize())));
    known.collect::<Vec<_>>().join(", ")
}
