//! Who waits for an account's markets, positions or balances, and who follows them.

use ordergate_base::time::Time;
use ordergate_protocol::{
    Balance, BalancesEvent, Event, MarketInfo, MarketsEvent, Name, PositionInfo, PositionsEvent, Reply,
};
use ordergate_venue::MarketId;

use super::output::{Caller, ClientId};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Topic {
    Markets,
    Positions,
    Balances,
}

/// What a client is to be shown.
#[derive(Clone)]
pub(super) struct Request {
    pub topic: Topic,
    /// Whose rights apply.
    pub strategy: Option<Name>,
    /// Whose part of a position is `own`.
    pub owner: Option<Name>,
    pub market: Option<MarketId>,
    pub asked: Time,
    /// For the reply, unless that has a graver one.
    pub warning: Option<String>,
}

#[derive(Clone, PartialEq)]
pub(super) enum Rows {
    Markets(Vec<MarketInfo>),
    Positions(Vec<PositionInfo>),
    Balances(Vec<Balance>),
}

pub(super) struct View {
    pub rows: Rows,
    pub age_ms: Option<u64>,
    pub stale: bool,
    /// Why it is stale, or incomplete.
    pub warning: Option<String>,
}

#[derive(Default)]
pub(super) struct Viewers {
    askers: Vec<(Caller, Request)>,
    subscribers: Vec<Subscriber>,
}

pub(super) struct Subscriber {
    pub client: ClientId,
    pub request: Request,
    /// The rows and the `stale` of its latest event.
    told: Option<(Rows, bool)>,
    /// Its rows may have changed since.
    touched: bool,
}

impl Topic {
    pub const ALL: [Topic; 3] = [Topic::Markets, Topic::Positions, Topic::Balances];

    /// The name of its op, and of its channel.
    pub fn name(self) -> &'static str {
        ["markets", "positions", "balances"][self as usize]
    }

    pub fn of_channel(channel: &str) -> Option<Topic> {
        Topic::ALL.into_iter().find(|topic| topic.name() == channel)
    }
}

impl View {
    pub fn reply(self) -> Reply {
        let reply = Reply { age_ms: self.age_ms, stale: self.stale, warning: self.warning, ..Reply::ok() };
        match self.rows {
            Rows::Markets(rows) => Reply { markets: Some(rows), ..reply },
            Rows::Positions(rows) => Reply { positions: Some(rows), ..reply },
            Rows::Balances(rows) => Reply { balances: Some(rows), ..reply },
        }
    }
}

impl Subscriber {
    pub fn has_snapshot(&self) -> bool {
        self.told.is_some()
    }

    pub fn may_have_news(&self, stale: bool) -> bool {
        self.touched || self.told.as_ref().is_none_or(|(_, was_stale)| *was_stale != stale)
    }

    /// The event, unless it would say what the last one did.
    pub fn tell(&mut self, account: &Name, View { rows, age_ms, stale, .. }: View) -> Option<Event> {
        self.touched = false;
        if self.told.as_ref().is_some_and(|told| (&told.0, told.1) == (&rows, stale)) {
            return None;
        }
        self.told = Some((rows.clone(), stale));
        let account = account.clone();
        Some(match rows {
            Rows::Markets(markets) => Event::Markets(MarketsEvent { account, markets, age_ms, stale }),
            Rows::Positions(positions) => Event::Positions(PositionsEvent { account, positions, age_ms, stale }),
            Rows::Balances(balances) => Event::Balances(BalancesEvent { account, balances, age_ms, stale }),
        })
    }
}

impl Viewers {
    pub fn is_empty(&self) -> bool {
        self.askers.is_empty() && self.subscribers.is_empty()
    }

    pub fn wait(&mut self, caller: Caller, request: Request) {
        self.askers.push((caller, request));
    }

    /// A repeated subscription brings another snapshot.
    pub fn subscribe(&mut self, client: ClientId, request: Request) {
        self.unsubscribe(client, request.topic);
        self.subscribers.push(Subscriber { client, request, told: None, touched: true });
    }

    pub fn unsubscribe(&mut self, client: ClientId, topic: Topic) {
        self.subscribers.retain(|subscriber| (subscriber.client, subscriber.request.topic) != (client, topic));
    }

    pub fn is_asked(&self, topic: Topic) -> bool {
        self.askers.iter().any(|(_, request)| request.topic == topic)
    }

    pub fn is_wanted(&self, topic: Topic) -> bool {
        self.is_asked(topic) || self.subscribers.iter().any(|subscriber| subscriber.request.topic == topic)
    }

    /// The topic's rows may have changed. Returns whether anybody cares.
    pub fn touch(&mut self, topic: Topic) -> bool {
        for subscriber in self.subscribers.iter_mut().filter(|subscriber| subscriber.request.topic == topic) {
            subscriber.touched = true;
        }
        self.is_wanted(topic)
    }

    /// Ends the wait of each asker that `answer` has answered.
    pub fn answer_each(&mut self, mut answer: impl FnMut(&Caller, &Request) -> bool) {
        self.askers.retain(|(caller, request)| !answer(caller, request));
    }

    pub fn subscribers(&mut self) -> &mut [Subscriber] {
        &mut self.subscribers
    }
}
