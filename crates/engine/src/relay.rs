//! What one account passes on, as the venue sent it, to the layer that serves the venue's native API.

use std::collections::BTreeMap;

use bytes::Bytes;
use ordergate_base::time::Time;
use ordergate_protocol::{BudgetStatus, Decimal, Event, Name, OrderState, Place, PositionStatus};
use ordergate_records::{Catalog, History};
use ordergate_venue::wire::{SocketId, WireId};
use ordergate_venue::{LinkId, Outcome, Profile, Verb};

use super::alarm::Alarm;
use super::feeds::BUDGET_EVERY;
use super::grants::Grants;
use super::links::Links;
use super::orders::{Order, Orders};
use super::output::{AccountId, Output};
use super::positions::{Booked, Entry};
use super::view::View;

/// How much of a bot's events is read from the journal as its session begins. That is some thousands of them.
const RECALLED_BYTES: u64 = 256 << 10;
const MAX_RECALLED: usize = 16_384;

/// What the layer asks, other than in a strategy's name. Links go by their names in the venue's profile.
pub enum RelayRequest {
    /// Pass on the frames of the links that report orders, and each change of the books. Say how both stand now.
    Open,
    /// Tell the strategy's latest events, from the journal.
    Recall {
        strategy: Name,
    },
    /// Keep this in the journal, and tell it at the next `Open`.
    Keep {
        memo: String,
    },
    /// Keep a topic subscribed, and pass on its link's frames. Asking again brings a new snapshot.
    Follow {
        link: Name,
        topic: Name,
    },
    Unfollow {
        link: Name,
        topic: Name,
    },
    /// The caller of a place or an amend has gone.
    Withdraw {
        strategy: Name,
        client_order_id: Name,
    },
    /// A bot's cancel-all also takes the voided orders that wait to be placed again, which no list shows.
    CallOff {
        strategy: Name,
        is_cancelled: Box<dyn Fn(&Place) -> bool + Send>,
    },
}

pub enum Relayed {
    Frame {
        link: Name,
        text: String,
    },
    Up {
        link: Name,
    },
    /// Frames have been missed. Topics are subscribed again once it is back.
    Lost {
        link: Name,
    },
    TopicAnswered {
        link: Name,
        topic: Name,
        refusal: Option<String>,
    },
    /// The venue has taken a request for an order of a bot's.
    Acknowledged {
        strategy: Name,
        client_order_id: Name,
        verb: Verb,
        venue_id: Option<Name>,
    },
    /// The answer to `Open`. Trades are oldest first.
    Opened {
        holdings: Vec<PositionStatus>,
        trades: Vec<RelayedTrade>,
        memo: String,
    },
    /// What one owner now holds on a leg.
    Holding(Box<PositionStatus>),
    Trade(Box<RelayedTrade>),
    Recalled(Recalled),
    /// Told whenever they have changed, but no more often than their subscribers hear it.
    Budgets(BTreeMap<Name, BudgetStatus>),
}

/// The answer to `Recall`.
pub struct Recalled {
    pub strategy: Name,
    /// As the journal has them.
    lines: Vec<Bytes>,
    /// The journal has no earlier events.
    pub are_all: bool,
}

impl Recalled {
    /// Oldest first. There are thousands, so they are decoded here, and not on the thread that carries orders.
    pub fn events(&self) -> impl Iterator<Item = Event> {
        self.lines.iter().filter_map(|line| serde_json::from_slice(line).ok())
    }
}

/// One owner's part of a fill. A trade from outside has one for each whose position it has changed.
pub struct RelayedTrade {
    pub owner: Name,
    pub market: Name,
    pub position_index: Option<u8>,
    pub change: Decimal,
    pub time_ms: u64,
    pub venue_id: Name,
    pub fill_id: Name,
}

pub(super) struct Relay {
    account: AccountId,
    is_open: bool,
    /// By link. Each topic has the socket that it is subscribed on.
    topics: BTreeMap<LinkId, BTreeMap<Name, Option<SocketId>>>,
    told_budgets: BTreeMap<Name, BudgetStatus>,
    budgets_at: Time,
}

impl Relay {
    pub fn new(account: AccountId) -> Relay {
        Relay { account, is_open: false, topics: BTreeMap::new(), told_budgets: BTreeMap::new(), budgets_at: Time(0) }
    }

    /// Whether a bot waits for the venue's answer to a place. One that got none might place the order again.
    pub fn owes_a_bot(&self, orders: &Orders) -> bool {
        let is_owed = |order: &Order| {
            order.place().native.is_some() && order.state() == OrderState::Sent && order.venue_id().is_none()
        };
        self.is_open && !orders.select(None, is_owed).is_empty()
    }

    /// `memo` is what the layer has last asked to be kept.
    pub fn open(&mut self, view: &View<'_>, memo: &str, out: &mut Output, alarm: &mut Alarm) {
        self.is_open = true;
        self.told_budgets.clear();
        alarm.ring();
        let trades = view.positions.trades().map(|trade| relayed_trade(view, trade)).collect();
        out.relay(self.account, Relayed::Opened { holdings: view.position_statuses(), trades, memo: memo.to_owned() });
        for link in (0..view.profile().links.len()).filter(|link| view.links.is_up(*link)) {
            self.tell(view.profile(), link, out, |link| Relayed::Up { link });
        }
    }

    /// A journal that cannot be read recalls nothing.
    pub fn recall(&self, strategy: Name, history: &dyn History, catalog: &Catalog, out: &mut Output) {
        let (lines, are_all) = latest_events(&strategy, history, catalog).unwrap_or_default();
        out.relay(self.account, Relayed::Recalled(Recalled { strategy, lines, are_all }));
    }

    pub fn on_entry(&self, view: &View<'_>, entry: &Entry, out: &mut Output) {
        if self.is_open {
            let holding = view.position_status(&entry.owner, entry.leg, &entry.holding);
            out.relay(self.account, Relayed::Holding(Box::new(holding)));
        }
    }

    pub fn on_trade(&self, view: &View<'_>, trade: &Booked, out: &mut Output) {
        if self.is_open {
            out.relay(self.account, Relayed::Trade(Box::new(relayed_trade(view, trade))));
        }
    }

    /// A bot is answered once the venue has taken its request, which no event says.
    pub fn on_outcome(&self, orders: &Orders, grants: &Grants, wire: WireId, outcome: &Outcome, out: &mut Output) {
        let Outcome::Received(venue_id) = outcome else { return };
        if self.is_open
            && let Some((order, verb)) = orders.of_request(wire)
            && grants.get(order.strategy()).is_some_and(|grant| grant.policy.is_bot)
        {
            let strategy = order.strategy().clone();
            let client_order_id = order.place().client_order_id.clone();
            let venue_id = order.venue_id().or(venue_id.as_ref()).cloned();
            out.relay(self.account, Relayed::Acknowledged { strategy, client_order_id, verb, venue_id });
        }
    }

    pub fn tend_budgets(
        &mut self,
        now: Time,
        read: impl FnOnce() -> BTreeMap<Name, BudgetStatus>,
        out: &mut Output,
        alarm: &mut Alarm,
    ) {
        if !self.is_open || !alarm.has_come(now, self.budgets_at) {
            return;
        }
        self.budgets_at = now + BUDGET_EVERY;
        alarm.set(self.budgets_at);
        let budgets = read();
        if budgets != self.told_budgets {
            self.told_budgets.clone_from(&budgets);
            out.relay(self.account, Relayed::Budgets(budgets));
        }
    }

    pub fn follow(&mut self, profile: &Profile, link: &Name, topic: Name, alarm: &mut Alarm) {
        if let Some(link) = link_named(profile, link) {
            self.topics.entry(link).or_default().insert(topic, None);
            alarm.ring();
        }
    }

    /// Returns the link, if the venue has it.
    pub fn unfollow(&mut self, profile: &Profile, link: &Name, topic: &Name, alarm: &mut Alarm) -> Option<LinkId> {
        let link = link_named(profile, link)?;
        if let Some(topics) = self.topics.get_mut(&link) {
            topics.remove(topic);
        }
        self.topics.retain(|_, topics| !topics.is_empty());
        alarm.ring();
        Some(link)
    }

    /// The links that its topics need.
    pub fn links(&self) -> impl Iterator<Item = LinkId> {
        self.topics.keys().copied()
    }

    /// The topics to subscribe now, each with its socket.
    pub fn take_due(&mut self, links: &Links) -> Vec<(SocketId, Name)> {
        let mut due = Vec::new();
        for (link, topics) in &mut self.topics {
            let Some(socket) = links.socket(*link) else { continue };
            for (topic, subscribed) in topics {
                if subscribed.replace(socket) != Some(socket) {
                    due.push((socket, topic.clone()));
                }
            }
        }
        due
    }

    /// Passes on news of a link, if the layer follows that link. `news` is given the link's name.
    pub fn tell(&self, profile: &Profile, link: LinkId, out: &mut Output, news: impl FnOnce(Name) -> Relayed) {
        let reports_orders = || profile.markets.iter().any(|market| market.reports == link);
        if self.is_open && (self.topics.contains_key(&link) || reports_orders()) {
            out.relay(self.account, news(profile.links[link].name.clone()));
        }
    }

    /// Likewise for the link of a socket.
    pub fn tell_of_socket(
        &self,
        profile: &Profile,
        links: &Links,
        socket: SocketId,
        out: &mut Output,
        news: impl FnOnce(Name) -> Relayed,
    ) {
        if self.is_open
            && let Some(link) = links.link_of(socket)
        {
            self.tell(profile, link, out, news);
        }
    }
}

fn link_named(profile: &Profile, name: &Name) -> Option<LinkId> {
    profile.links.iter().position(|link| link.name == *name)
}

fn relayed_trade(view: &View<'_>, trade: &Booked) -> RelayedTrade {
    RelayedTrade {
        owner: trade.owner.clone(),
        market: view.market_name(trade.leg.market).clone(),
        position_index: trade.leg.kind.index(),
        change: trade.change,
        time_ms: trade.time_ms,
        venue_id: trade.fill.venue_id.clone(),
        fill_id: trade.fill.fill_id.clone(),
    }
}

/// The strategy's latest events, and whether those are all that the journal has.
fn latest_events(strategy: &Name, history: &dyn History, catalog: &Catalog) -> Result<(Vec<Bytes>, bool), String> {
    let since = history.tail(strategy, RECALLED_BYTES)?;
    let mut events = history.events(strategy, since.unwrap_or(0), MAX_RECALLED)?;
    events.retain(|(seq, line)| !catalog.is_set_aside(*seq, line));
    Ok((events.into_iter().map(|(_, line)| line).collect(), since.is_none()))
}
