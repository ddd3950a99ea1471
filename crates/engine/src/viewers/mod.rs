//! Who waits for an account's markets, positions or balances, who follows them, and when each is told.

mod freshness;
mod rows;

use ordergate_base::time::Time;
use ordergate_protocol::{Error, MarketState, Name, Reply, to_line};
use ordergate_venue::MarketId;

use self::freshness::{TopicFreshness, position_scopes};
use self::rows::{Rows, Snapshot};
use super::alarm::Alarm;
use super::output::{Caller, ClientId, Output};
use super::recovery::Demand;
use super::view::View;
use super::warnings::Warnings;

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

#[derive(Default)]
pub(super) struct Viewers {
    askers: Vec<(Caller, Request)>,
    subscribers: Vec<Subscriber>,
}

struct Subscriber {
    client: ClientId,
    request: Request,
    /// The rows and the `stale` of its latest event.
    told: Option<(Rows, bool)>,
    /// Its rows may have changed since.
    touched: bool,
}

impl Topic {
    pub const ALL: [Topic; 3] = [Topic::Markets, Topic::Positions, Topic::Balances];

    /// The name of its op, and of its channel.
    pub fn name(self) -> &'static str {
        match self {
            Topic::Markets => "markets",
            Topic::Positions => "positions",
            Topic::Balances => "balances",
        }
    }

    pub fn of_channel(channel: &str) -> Option<Topic> {
        Topic::ALL.into_iter().find(|topic| topic.name() == channel)
    }
}

impl Subscriber {
    fn may_have_news(&self, stale: bool) -> bool {
        self.touched || self.told.as_ref().is_none_or(|(_, was_stale)| *was_stale != stale)
    }

    /// Returns whether the snapshot says anything that the last one did not.
    fn note(&mut self, snapshot: &Snapshot) -> bool {
        self.touched = false;
        let is_same =
            self.told.as_ref().is_some_and(|(rows, stale)| *rows == snapshot.rows && *stale == snapshot.stale);
        if !is_same {
            self.told = Some((snapshot.rows.clone(), snapshot.stale));
        }
        !is_same
    }
}

fn reply(view: &View<'_>, warnings: &Warnings, request: &Request, freshness: &TopicFreshness) -> Result<Reply, Error> {
    let stale = view.now >= freshness.stale_at || freshness.is_behind;
    Snapshot::take(view, warnings, request, freshness, stale).map(Snapshot::into_reply)
}

impl Viewers {
    /// `None` if the reply comes later, when the one reading that all askers share is in.
    pub fn ask(
        &mut self,
        view: &View<'_>,
        warnings: &Warnings,
        caller: Caller,
        request: Request,
        out: &mut Output,
        alarm: &mut Alarm,
    ) -> Result<Option<Reply>, Error> {
        let freshness = TopicFreshness::of(view, request.topic);
        if freshness.is_current {
            return reply(view, warnings, &request, &freshness).map(Some);
        }
        out.owe_within_limit(caller.client)?;
        self.askers.push((caller, request));
        alarm.ring();
        Ok(None)
    }

    /// A repeated subscription brings another snapshot.
    pub fn subscribe(&mut self, client: ClientId, request: Request, alarm: &mut Alarm) {
        alarm.ring();
        self.unsubscribe(client, request.topic);
        self.subscribers.push(Subscriber { client, request, told: None, touched: true });
    }

    pub fn unsubscribe(&mut self, client: ClientId, topic: Topic) {
        self.subscribers.retain(|subscriber| (subscriber.client, subscriber.request.topic) != (client, topic));
    }

    fn is_empty(&self) -> bool {
        self.askers.is_empty() && self.subscribers.is_empty()
    }

    fn is_asked(&self, topic: Topic) -> bool {
        self.askers.iter().any(|(_, request)| request.topic == topic)
    }

    fn is_wanted(&self, topic: Topic) -> bool {
        self.is_asked(topic) || self.subscribers.iter().any(|subscriber| subscriber.request.topic == topic)
    }

    /// The topic's rows may have changed.
    pub fn touch(&mut self, topic: Topic, alarm: &mut Alarm) {
        for subscriber in self.subscribers.iter_mut().filter(|subscriber| subscriber.request.topic == topic) {
            subscriber.touched = true;
        }
        if self.is_wanted(topic) {
            alarm.ring();
        }
    }

    /// A client can take events again, and may have missed one.
    pub fn on_decongested(&self, alarm: &mut Alarm) {
        if !self.is_empty() {
            alarm.ring();
        }
    }

    /// What has to be read for those who wait or follow.
    pub fn demand(&self, view: &View<'_>, alarm: &mut Alarm) -> Demand {
        let is_listed = |market: &MarketId| view.markets.status(*market).state != MarketState::Unlisted;
        let mut demand = Demand { marks: view.feeds.polled_marks().filter(is_listed).collect(), ..Demand::default() };
        if self.is_wanted(Topic::Positions) {
            let is_due = |scope: &usize| alarm.has_come(view.now, freshness::of_positions(view, *scope).due);
            demand.position_scopes = position_scopes(view).into_iter().filter(is_due).collect();
        }
        if self.is_wanted(Topic::Balances) {
            let due = freshness::of_balances(view, self.is_asked(Topic::Balances)).due;
            demand.balances = alarm.has_come(view.now, due);
        }
        demand
    }

    /// Answers the askers whose wait is over, and tells the subscribers what has changed.
    pub fn tend(&mut self, view: &View<'_>, warnings: &Warnings, out: &mut Output, alarm: &mut Alarm) {
        if self.is_empty() {
            return;
        }
        let now = view.now;
        let by_topic = Topic::ALL.map(|topic| TopicFreshness::of(view, topic));
        self.askers.retain(|(caller, request)| {
            let freshness = &by_topic[request.topic as usize];
            let is_due = alarm.has_come(now, freshness.answer_at(request));
            if is_due {
                out.answer(caller, reply(view, warnings, request, freshness).unwrap_or_else(Reply::from));
            }
            !is_due
        });
        for subscriber in &mut self.subscribers {
            let freshness = &by_topic[subscriber.request.topic as usize];
            let stale = alarm.has_come(now, freshness.stale_at);
            let is_due = subscriber.told.is_some() || alarm.has_come(now, freshness.answer_at(&subscriber.request));
            if is_due
                && subscriber.may_have_news(stale)
                && !out.is_congested(subscriber.client)
                && let Ok(snapshot) = Snapshot::take(view, warnings, &subscriber.request, freshness, stale)
                && subscriber.note(&snapshot)
            {
                out.send(subscriber.client, to_line(&snapshot.into_event(view.name().clone())));
            }
        }
    }
}
