//! Open-order caps: who holds their slots, and what the venue's refusals have shown their size to be.

use std::collections::BTreeMap;
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{CapStatus, Name};
use ordergate_venue::wire::WireId;
use ordergate_venue::{CapId, MarketId, Profile};

use crate::alarm::Alarm;
use crate::orders::Orders;

/// How long a cap that was learnt stands before it is tried a little higher. The step doubles while none is refused.
const RAISE_EVERY: Duration = secs(30);
/// How long a refusal waits for the listing that may explain it.
const LISTING_WAIT: Duration = secs(3);

#[derive(Default)]
pub struct Caps(Vec<Cap>);

#[derive(Clone, Default)]
struct Cap {
    own: u32,
    foreign: u32,
    /// The venue said that it is full: when, and to which request. A later listing tells how many others held.
    refused: Option<(Time, WireId)>,
    learnt: Option<Learnt>,
}

#[derive(Clone, Copy)]
struct Learnt {
    limit: u32,
    raise_at: Time,
    step: u32,
}

/// The caps that an order counts against. The last is the narrowest.
fn of(profile: &Profile, market: MarketId, conditional: bool) -> &[CapId] {
    &profile.markets[market].caps[usize::from(conditional)]
}

impl Cap {
    /// Takes what the venue surely held when it refused for the cap's size.
    fn learn(&mut self, now: Time, profile: &Profile, orders: &Orders, id: CapId) {
        let Some((_, refused)) = self.refused.take() else { return };
        let held = orders.select(None, |order| {
            let is_cancelled = order.is_final() || order.is_cancel_sent();
            of(profile, order.market(), order.counts_as_conditional()).contains(&id)
                && order.first_request() < Some(refused)
                && order.has_kept_its_slot()
                && (!is_cancelled || order.last_request() > Some(refused))
        });
        let limit = held.len() as u32 + self.foreign;
        let published = profile.caps[id].limit;
        self.learnt = (limit < published).then_some(Learnt { limit, raise_at: now + RAISE_EVERY, step: 1 });
    }
}

impl Caps {
    pub(super) fn apply_profile(&mut self, profile: &Profile) {
        self.0.resize(profile.caps.len(), Cap::default());
    }

    fn limit(&self, profile: &Profile, cap: CapId) -> u32 {
        self.0[cap].learnt.map_or(u32::MAX, |learnt| learnt.limit).min(profile.caps[cap].limit)
    }

    /// A cap that is full with no order in it cannot be waited out, so an urgent `exit` may try it.
    pub(super) fn free(&self, profile: &Profile, market: MarketId, conditional: bool, exit: bool) -> u32 {
        let free = |id: &CapId| match &self.0[*id] {
            Cap { refused: Some(_), .. } => 0,
            cap => self.limit(profile, *id).max(u32::from(exit)).saturating_sub(cap.own + cap.foreign),
        };
        of(profile, market, conditional).iter().map(free).min().unwrap_or(u32::MAX)
    }

    /// A cap of such an order's that open orders fill.
    pub fn full(&self, profile: &Profile, market: MarketId, conditional: bool) -> Option<CapId> {
        let is_full = |id: &CapId| self.0[*id].own + self.0[*id].foreign >= self.limit(profile, *id);
        of(profile, market, conditional).iter().copied().rfind(is_full)
    }

    pub(super) fn count_own(
        &mut self,
        profile: &Profile,
        market: MarketId,
        conditional: bool,
        before: u32,
        after: u32,
    ) {
        for cap in of(profile, market, conditional) {
            self.0[*cap].own = self.0[*cap].own + after - before;
        }
    }

    pub fn count_foreign(&mut self, profile: &Profile, market: MarketId, conditional: bool, open: bool) {
        for cap in of(profile, market, conditional) {
            let count = &mut self.0[*cap].foreign;
            *count = if open { *count + 1 } else { count.saturating_sub(1) };
        }
    }

    /// The venue refused an order for a full cap. The narrowest that explains it is closed until the next listing.
    pub fn on_refusal(&mut self, request: (Time, WireId), profile: &Profile, market: MarketId, conditional: bool) {
        if let Some(cap) = of(profile, market, conditional).last() {
            self.0[*cap].refused = Some(request);
        }
    }

    /// The market's open orders have been listed, from `started` on. If they do not explain a refusal, the cap is lower.
    pub fn on_listing(&mut self, now: Time, profile: &Profile, orders: &Orders, market: MarketId, started: Time) {
        for id in profile.markets[market].caps.iter().flatten() {
            if self.0[*id].refused.is_some_and(|(at, _)| at < started) {
                self.0[*id].learn(now, profile, orders, *id);
            }
        }
    }

    pub fn tend(&mut self, now: Time, profile: &Profile, orders: &Orders, alarm: &mut Alarm) {
        for (id, (cap, spec)) in self.0.iter_mut().zip(&profile.caps).enumerate() {
            if cap.refused.is_some_and(|(at, _)| alarm.has_come(now, at + LISTING_WAIT)) {
                cap.learn(now, profile, orders, id);
            }
            if let Some(Learnt { limit, step, .. }) = cap.learnt.filter(|learnt| alarm.has_come(now, learnt.raise_at)) {
                let raised = Learnt { limit: limit + step, raise_at: now + RAISE_EVERY, step: step.saturating_mul(2) };
                cap.learnt = Some(raised).filter(|raised| raised.limit < spec.limit);
                alarm.set(raised.raise_at);
            }
        }
    }

    /// The caps of these markets.
    pub fn status(&self, profile: &Profile, markets: impl Iterator<Item = MarketId>) -> BTreeMap<Name, CapStatus> {
        let row = |id: CapId| {
            let cap = &self.0[id];
            (
                profile.caps[id].name.clone(),
                CapStatus { limit: self.limit(profile, id), open: cap.own, foreign: cap.foreign },
            )
        };
        markets.flat_map(|market| profile.markets[market].caps.iter().flatten().copied()).map(row).collect()
    }
}
