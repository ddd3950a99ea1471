//! Shows the account's traffic to the admins who watch the channel `traffic`.

use bytes::Bytes;
use ordergate_base::time::Time;
use ordergate_protocol::{DataEvent, Event, Name, to_line};
use ordergate_venue::traffic::{Call, Line, Purpose, Response, mask};
use ordergate_venue::wire::{NetAction, NetEvent, SocketId, Unsent};
use ordergate_venue::{Venue, redact};
use serde::Serialize;

use crate::feeds::TRAFFIC;
use crate::links::Links;
use crate::output::{ClientId, Output};
use crate::scheduler::Request;
use crate::settings::AccountSettings;

pub(super) struct Capture {
    account: Name,
    /// Each with how many lines it has missed since its last.
    watchers: Vec<(ClientId, u64)>,
}

/// What it takes to describe a message.
#[derive(Clone, Copy)]
pub(super) struct Scene<'a> {
    pub now: Time,
    pub venue: &'a dyn Venue,
    pub links: &'a Links,
}

#[derive(Serialize)]
struct Stamped<'a> {
    time_ms: u64,
    account: &'a Name,
    #[serde(flatten)]
    line: Line,
}

impl Scene<'_> {
    fn link(&self, socket: SocketId) -> Name {
        self.links.link_of(socket).map_or_else(Name::default, |link| self.venue.profile().links[link].name.clone())
    }
}

fn purpose(request: Option<&Request>) -> Purpose {
    match request {
        Some(Request::Query(query, _)) => Purpose::of_query(query),
        Some(Request::Orders { verb, count, .. }) => Purpose::of_orders(*verb, *count),
        _ => Purpose::Late,
    }
}

impl Capture {
    pub fn new(account: Name) -> Capture {
        Capture { account, watchers: Vec::new() }
    }

    pub fn is_on(&self) -> bool {
        !self.watchers.is_empty()
    }

    /// Returns the first line.
    pub fn watch(&mut self, time_ms: u64, client: ClientId, venue: &dyn Venue, settings: &AccountSettings) -> Bytes {
        self.unwatch(client);
        self.watchers.push((client, 0));
        let version = env!("CARGO_PKG_VERSION").into();
        let tier = venue.profile().tier.clone();
        let venue = settings.venue.adapter.name.into();
        let markets = settings.venue.markets.clone();
        let tag = settings.venue.tag;
        encode(time_ms, &self.account, Line::Start { version, venue, tier, markets, tag })
    }

    pub fn unwatch(&mut self, client: ClientId) {
        self.watchers.retain(|(other, _)| *other != client);
    }

    pub fn on_decongested(&mut self, now: Time, client: ClientId, out: &mut Output) {
        for (_, missed) in self.watchers.iter_mut().filter(|(other, missed)| *other == client && *missed > 0) {
            out.send(
                client,
                encode(out.wall_clock.unix_ms(now), &self.account, Line::Lost { lines: std::mem::take(missed) }),
            );
        }
    }

    pub fn on_action(&mut self, scene: Scene<'_>, action: &NetAction, request: &Request, out: &mut Output) {
        let venue = scene.venue;
        self.show(scene.now, out, || {
            Some(match action {
                NetAction::Dial(socket, dial) => {
                    Line::Dial { socket: *socket, link: scene.link(*socket), request: Call::of(venue, dial) }
                }
                NetAction::Send(socket, text) => {
                    Line::Sent { socket: *socket, link: scene.link(*socket), text: mask(venue, text) }
                }
                NetAction::Http(id, call) => {
                    Line::Call { id: *id, purpose: purpose(Some(request)), request: Call::of(venue, call) }
                }
                NetAction::Close(_) | NetAction::DropHttp | NetAction::KeepWarm(_) | NetAction::OpenAhead(..) => {
                    return None;
                }
            })
        });
    }

    /// `request` is the one that a response answers.
    pub fn on_event(&mut self, scene: Scene<'_>, event: &NetEvent, request: Option<&Request>, out: &mut Output) {
        let venue = scene.venue;
        self.show(scene.now, out, || {
            Some(match event {
                NetEvent::Opened(socket) => Line::Opened { socket: *socket, link: scene.link(*socket) },
                NetEvent::Refused(socket, response) => Line::Refused {
                    socket: *socket,
                    link: scene.link(*socket),
                    response: Response::of(venue, response),
                },
                NetEvent::Frame(socket, text) => {
                    Line::Received { socket: *socket, link: scene.link(*socket), text: mask(venue, text) }
                }
                NetEvent::Closed(socket, why) => {
                    Line::Closed { socket: *socket, link: scene.link(*socket), why: redact(venue, why) }
                }
                NetEvent::Response(id, Ok(response)) => {
                    Line::Response { id: *id, purpose: purpose(request), response: Response::of(venue, response) }
                }
                NetEvent::Response(id, Err(why))
                | NetEvent::Unsent(id, Unsent::Late(why) | Unsent::Unreachable(why)) => {
                    Line::Failed { id: *id, why: redact(venue, why) }
                }
            })
        });
    }

    /// The gateway itself closes the socket.
    pub fn on_hang_up(&mut self, scene: Scene<'_>, socket: SocketId, why: Option<&str>, out: &mut Output) {
        let why = || format!("closed by the gateway: {}", redact(scene.venue, why.unwrap_or("no longer needed")));
        self.show(scene.now, out, || Some(Line::Closed { socket, link: scene.link(socket), why: why() }));
    }

    /// A watcher that is behind misses the line, and for it alone the line is not even made.
    fn show(&mut self, now: Time, out: &mut Output, line: impl FnOnce() -> Option<Line>) {
        let is_wanted = self.watchers.iter().any(|(client, _)| !out.is_congested(*client));
        let line =
            if is_wanted { line().map(|line| encode(out.wall_clock.unix_ms(now), &self.account, line)) } else { None };
        for (client, missed) in &mut self.watchers {
            if out.is_congested(*client) {
                *missed += 1;
            } else if let Some(line) = &line {
                out.send(*client, line.clone());
            }
        }
    }
}

fn encode(time_ms: u64, account: &Name, line: Line) -> Bytes {
    let data = serde_json::to_value(Stamped { time_ms, account, line }).unwrap_or_default();
    to_line(&Event::Data(DataEvent { account: account.clone(), market: Name::default(), channel: TRAFFIC, data }))
}
