//! What one account passes on, as the venue sent it, to the layer that serves the venue's native API.

use std::collections::BTreeMap;

use bytes::Bytes;
use ordergate_base::time::Time;
use ordergate_protocol::{BudgetStatus, Decimal, Event, Name, Place, PositionStatus};
use ordergate_venue::wire::SocketId;
use ordergate_venue::{LinkId, Profile, Verb};

use super::alarm::Alarm;
use super::feeds::BUDGET_EVERY;
use super::links::Links;
use super::output::{AccountId, Output};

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
    pub(super) lines: Vec<Bytes>,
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

    pub fn is_open(&self) -> bool {
        self.is_open
    }

    pub fn open(&mut self, profile: &Profile, links: &Links, out: &mut Output) {
        self.is_open = true;
        self.told_budgets.clear();
        for link in (0..profile.links.len()).filter(|link| links.is_up(*link)) {
            self.tell(profile, link, out, |link| Relayed::Up { link });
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

    pub fn follow(&mut self, link: LinkId, topic: Name) {
        self.topics.entry(link).or_default().insert(topic, None);
    }

    pub fn unfollow(&mut self, link: LinkId, topic: &Name) {
        self.topics.get_mut(&link).map(|topics| topics.remove(topic));
        self.topics.retain(|_, topics| !topics.is_empty());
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
}
