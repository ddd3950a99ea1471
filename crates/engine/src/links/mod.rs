//! One account's WebSocket connections: which to dial next, when to ping, and which ways are up, waiting or failed.
//!
//! A link is a connection that we want, and a socket is one attempt at it. During a handover a link has two sockets. A
//! slot is one of the venue's caps on simultaneous connections, which several links may share.

#[cfg(test)]
pub(super) mod tests;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use ordergate_base::time::{Time, millis, secs};
use ordergate_protocol::{ConnectionStatus, Name};
use ordergate_venue::wire::{SocketId, WireId};
use ordergate_venue::{LinkId, Profile};

use super::alarm::Alarm;
use super::pace::Pace;
use super::retry::Backoff;

/// A socket is pinged when the venue has been silent on it for this long.
const SILENCE: Duration = secs(10);
/// It is also pinged when a request has had no answer for this long.
const UNANSWERED: Duration = secs(2);
/// It is also pinged when we have sent nothing for this long, so that the venue does not close it as idle.
const IDLE: Duration = secs(60);
/// The time between pings on a link whose venue wants them whatever else is sent.
const TIMED_PING: Duration = secs(20);
const PONG_WAIT: Duration = secs(5);
/// From the dial to being ready for use.
const SETUP_WAIT: Duration = secs(15);
/// How long the first dial after a failure has the venue to itself.
const PROBE_WAIT: Duration = secs(2);
/// How long both sockets of a handover are read.
const OVERLAP: Duration = secs(5);
/// How long the venue may go on counting a socket that we closed, since a dial can overtake the close.
pub const CLOSING: Duration = secs(1);
/// How long it may go on counting a socket that we dropped without a closing handshake.
pub const ABANDONED: Duration = secs(30);
/// A connection that lasted this long starts the backoff afresh.
const STABLE: Duration = secs(10);
/// After this many changes in a row that only a lookup told of, a socket is taken to have stopped reporting.
const MAX_MISSED_REPORTS: u32 = 3;

/// What a link is wanted for. A higher need dials first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Need {
    Nothing,
    Feeds,
    Orders,
}

#[derive(Debug, PartialEq)]
pub(super) enum Action {
    Ping(SocketId),
    Close(SocketId),
    /// Close it, though the venue may still think it alive.
    Abandon(SocketId, &'static str),
}

/// A socket that is no more.
pub(super) struct Dropped {
    pub link: LinkId,
    pub role: Role,
    pub last_heard: Time,
}

#[derive(PartialEq)]
pub(super) enum Role {
    InUse,
    SettingUp,
    Replaced,
}

pub(super) struct Links {
    links: Vec<Link>,
    sockets: BTreeMap<SocketId, Socket>,
    abandoned: Vec<Abandoned>,
    /// Until when the venue may still count the sockets of each former leader of a cluster. Each had one for every link
    /// that we want.
    predecessors: Vec<Time>,
    pace: Pace,
    /// A dial has succeeded since an order link last failed. Until then they go one at a time: the first tells of a
    /// ban, and spares the others from prolonging it.
    proven: bool,
    /// When an order link last came up.
    progress: Time,
    /// An HTTP connection is kept ready for cancels.
    warm: bool,
}

/// A socket that is gone, and that the venue may still count against a slot.
struct Abandoned {
    slot: usize,
    until: Time,
}

struct Link {
    need: Need,
    in_use: Option<SocketId>,
    setting_up: Option<SocketId>,
    /// The socket in use is soon to end, so its successor is to be dialled.
    retiring: bool,
    /// When it last went up or down.
    since: Time,
    /// Our own stalls since then.
    excused: Duration,
    /// A dial of its own has failed since it was last up, or that connection did not last.
    failed: bool,
    dials: u64,
    dial_at: Time,
    backoff: Backoff,
    missed_reports: u32,
}

struct Socket {
    link: LinkId,
    dialled: Time,
    /// When it is given up, if it is not yet in use or no longer is.
    close_at: Option<Time>,
    /// Its handshake has succeeded.
    open: bool,
    /// When we last received anything on it.
    heard: Time,
    /// When we last sent anything on it.
    sent: Time,
    /// The first send since `heard`.
    asked: Option<Time>,
    pinged: Time,
    ping: Ping,
}

#[derive(Clone, Copy, PartialEq)]
enum Ping {
    None,
    Queued(WireId),
    Sent,
}

impl Link {
    fn is_wanted(&self) -> bool {
        self.need != Need::Nothing
    }

    /// It is down or about to be, and no socket is being set up for it.
    fn needs_dial(&self) -> bool {
        self.is_wanted() && self.setting_up.is_none() && (self.in_use.is_none() || self.retiring)
    }

    /// What is to be done now with one of its sockets. If nothing is, the alarm is set for when something will be.
    fn due(&self, now: Time, id: SocketId, socket: &Socket, always_ping: bool, alarm: &mut Alarm) -> Option<Action> {
        if !self.is_wanted() && self.in_use == Some(id) {
            return Some(Action::Close(id));
        }
        if let Some(close_at) = socket.close_at {
            let is_setting_up = self.setting_up == Some(id);
            let due = if is_setting_up { Action::Abandon(id, "it was not ready in time") } else { Action::Close(id) };
            return alarm.has_come(now, close_at).then_some(due);
        }
        match socket.ping {
            Ping::Queued(_) => None,
            Ping::Sent => {
                alarm.has_come(now, socket.pinged + PONG_WAIT).then_some(Action::Abandon(id, "it stopped answering"))
            }
            Ping::None if self.missed_reports >= MAX_MISSED_REPORTS => {
                Some(Action::Abandon(id, "it answers, but no longer reports orders"))
            }
            Ping::None => alarm.has_come(now, socket.next_ping(always_ping)).then_some(Action::Ping(id)),
        }
    }
}

impl Socket {
    fn next_ping(&self, always_ping: bool) -> Time {
        let to_keep_alive = if always_ping { self.pinged + TIMED_PING } else { self.sent + IDLE };
        let after_silence = self.heard + SILENCE;
        let after_no_answer = self.asked.map_or(Time::NEVER, |asked| asked + UNANSWERED);
        to_keep_alive.min(after_silence).min(after_no_answer)
    }
}

impl Links {
    pub fn new(now: Time, profile: &Profile) -> Links {
        let mut links = Links {
            links: Vec::new(),
            sockets: BTreeMap::new(),
            abandoned: Vec::new(),
            predecessors: Vec::new(),
            pace: Pace::new(now, secs(1), 1),
            proven: false,
            progress: now,
            warm: false,
        };
        links.apply_profile(now, profile);
        links
    }

    pub fn apply_profile(&mut self, now: Time, profile: &Profile) {
        self.links.resize_with(profile.links.len(), || Link {
            need: Need::Nothing,
            in_use: None,
            setting_up: None,
            retiring: false,
            since: now,
            excused: Duration::ZERO,
            failed: false,
            dials: 0,
            dial_at: now,
            backoff: Backoff::new(secs(1), secs(30)),
            missed_reports: 0,
        });
        // Dials go at two thirds of the venue's rate, and at most a third of its limit at once. That keeps some of the
        // budget for the moment when the venue is back.
        if let Some(budget) = profile.links.first().and_then(|link| link.dial.first()) {
            let dials = &profile.budgets[*budget];
            let interval = dials.window * 3 / 2 / dials.limit.max(1);
            let burst = dials.limit / 3;
            self.pace = Pace::new(now, interval, burst);
        }
    }

    /// Returns whether that is a change.
    pub fn set_warm(&mut self, warm: bool) -> bool {
        std::mem::replace(&mut self.warm, warm) != warm
    }

    /// The socket in use.
    pub fn socket(&self, link: LinkId) -> Option<SocketId> {
        self.links[link].in_use
    }

    pub fn is_up(&self, link: LinkId) -> bool {
        self.links[link].in_use.is_some()
    }

    /// It is down, and a socket is being set up for it.
    pub fn is_coming(&self, link: LinkId) -> bool {
        !self.is_up(link) && self.links[link].setting_up.is_some()
    }

    pub fn link_of(&self, socket: SocketId) -> Option<LinkId> {
        self.sockets.get(&socket).map(|socket| socket.link)
    }

    pub fn last_heard(&self, link: LinkId) -> Option<Time> {
        Some(self.sockets.get(&self.links[link].in_use?)?.heard)
    }

    /// Since when a link that is wanted has been failing. One that only waits its turn while others come up is not.
    pub fn failing_since(&self, link: LinkId) -> Option<Time> {
        let link = &self.links[link];
        if link.in_use.is_some() || !link.is_wanted() {
            return None;
        }
        let since = link.since + link.excused;
        Some(if link.failed { since } else { since.max(self.progress) })
    }

    /// What is due for the sockets, now that each link is wanted as `needs` says.
    pub fn tend(&mut self, now: Time, profile: &Profile, needs: &[Need], alarm: &mut Alarm) -> Vec<Action> {
        self.abandoned.retain(|socket| now < socket.until);
        self.predecessors.retain(|until| now < *until);
        for (link, need) in self.links.iter_mut().zip(needs) {
            // A link is not failing for as long as nobody wants it.
            if !link.is_wanted() && link.in_use.is_none() {
                link.since = now;
                link.excused = Duration::ZERO;
            }
            link.need = *need;
        }
        let mut all_due = Vec::new();
        for (id, socket) in &self.sockets {
            let spec = &profile.links[socket.link];
            let Some(due) = self.links[socket.link].due(now, *id, socket, spec.always_ping, alarm) else { continue };
            if matches!(due, Action::Close(_)) {
                self.abandoned.push(Abandoned { slot: spec.slot, until: now + CLOSING });
            }
            all_due.push(due);
        }
        all_due
    }

    /// The links that are due for a dial: order links first, and of those the ones that have not failed.
    pub fn to_dial(&self, now: Time, alarm: &mut Alarm) -> Vec<LinkId> {
        let mut due = Vec::new();
        for (id, link) in self.links.iter().enumerate() {
            if link.needs_dial() && alarm.has_come(now, link.dial_at) {
                due.push(id);
            }
        }
        due.sort_by_key(|id| {
            let link = &self.links[*id];
            (Reverse(link.need), link.failed, link.dial_at)
        });
        due
    }

    /// Whether the link may be dialled now, budgets apart. If so, it has taken its turn.
    pub fn take_turn(&mut self, now: Time, profile: &Profile, link: LinkId, alarm: &mut Alarm) -> bool {
        if !self.proven && self.probing_until().is_some_and(|until| !alarm.has_come(now, until)) {
            return false;
        }
        let slot = profile.links[link].slot;
        if self.counted_by_venue(profile, slot) >= profile.slots[slot] as usize {
            let abandoned = self.abandoned.iter().filter(|socket| socket.slot == slot).map(|socket| socket.until);
            let first_freed = abandoned.chain(self.predecessors.iter().copied()).min();
            alarm.set(first_freed.unwrap_or(Time::NEVER));
            return false;
        }
        if let Err(wait) = self.pace.take(now) {
            alarm.set(now + wait);
            return false;
        }
        true
    }

    /// Until when an order link's dial that is under way has the venue to itself.
    fn probing_until(&self) -> Option<Time> {
        let is_probe = |socket: &&Socket| !socket.open && self.links[socket.link].need == Need::Orders;
        self.sockets.values().filter(is_probe).map(|socket| socket.dialled + PROBE_WAIT).max()
    }

    /// The most sockets that the venue may be counting against a slot.
    fn counted_by_venue(&self, profile: &Profile, slot: usize) -> usize {
        let live = self.sockets.values().filter(|socket| profile.links[socket.link].slot == slot).count();
        let abandoned = self.abandoned.iter().filter(|socket| socket.slot == slot).count();
        let links = self.links.iter().zip(&profile.links);
        let wanted = links.filter(|(link, spec)| spec.slot == slot && link.is_wanted()).count();
        let of_predecessors = wanted * self.predecessors.len();
        live + abandoned + of_predecessors
    }

    pub fn on_dialled(&mut self, now: Time, link: LinkId, id: SocketId, alarm: &mut Alarm) {
        let close_at = Some(now + SETUP_WAIT);
        let socket = Socket {
            link,
            dialled: now,
            close_at,
            open: false,
            heard: now,
            sent: now,
            asked: None,
            pinged: now,
            ping: Ping::None,
        };
        self.sockets.insert(id, socket);
        self.links[link].setting_up = Some(id);
        self.links[link].dials += 1;
        alarm.set(now + SETUP_WAIT);
    }

    /// The handshake has succeeded. Returns whether the socket is still ours.
    pub fn on_opened(&mut self, now: Time, id: SocketId, alarm: &mut Alarm) -> bool {
        alarm.ring();
        let Some(socket) = self.sockets.get_mut(&id) else { return false };
        socket.open = true;
        socket.heard = now;
        self.proven = true;
        true
    }

    /// The socket is ready for use. Returns its link, and whether that was down.
    pub fn on_up(&mut self, now: Time, id: SocketId) -> Option<(LinkId, bool)> {
        let socket = self.sockets.get_mut(&id).filter(|socket| self.links[socket.link].setting_up == Some(id))?;
        socket.close_at = None;
        let link_id = socket.link;
        let link = &mut self.links[link_id];
        link.setting_up = None;
        link.retiring = false;
        link.failed = false;
        link.missed_reports = 0;
        if link.need == Need::Orders {
            self.progress = now;
        }
        let old = link.in_use.replace(id);
        match old.and_then(|old| self.sockets.get_mut(&old)) {
            Some(old) => old.close_at = Some(now + OVERLAP),
            None => link.since = now,
        }
        Some((link_id, old.is_none()))
    }

    pub fn on_retiring(&mut self, now: Time, id: SocketId) {
        if let Some(link) = self.links.iter_mut().find(|link| link.in_use == Some(id) && !link.retiring) {
            link.retiring = true;
            link.dial_at = now;
        }
    }

    pub fn on_dropped(
        &mut self,
        now: Time,
        id: SocketId,
        random: &mut fastrand::Rng,
        alarm: &mut Alarm,
    ) -> Option<Dropped> {
        alarm.ring();
        let socket = self.sockets.remove(&id)?;
        let link = &mut self.links[socket.link];
        let role = if link.in_use.take_if(|own| *own == id).is_some() {
            if now >= link.since + STABLE {
                // At once, since only a dial tells a ban from a broken connection.
                link.backoff.reset();
                link.dial_at = now;
            } else {
                // It did connect, so it waits less than after a dial that failed.
                link.dial_at = now + link.backoff.next(random) / 4;
                link.failed = true;
            }
            link.since = now;
            link.excused = Duration::ZERO;
            link.retiring = false;
            Role::InUse
        } else if link.setting_up.take_if(|own| *own == id).is_some() {
            link.dial_at = link.dial_at.max(now + link.backoff.next(random));
            link.failed = true;
            Role::SettingUp
        } else {
            Role::Replaced
        };
        if link.need == Need::Orders && role != Role::Replaced {
            self.proven = false;
        }
        Some(Dropped { link: socket.link, role, last_heard: socket.heard })
    }

    /// What made dials fail has been mended, so they need not wait out their backoff.
    pub fn retry_now(&mut self, now: Time) {
        for link in self.links.iter_mut().filter(|link| link.failed) {
            link.dial_at = link.dial_at.min(now);
            link.backoff.reset();
        }
    }

    /// No dial of the link before this time.
    pub fn put_off(&mut self, link: LinkId, until: Time) {
        self.links[link].dial_at = self.links[link].dial_at.max(until);
    }

    /// Keeps the slot of a socket that we are about to give up. Returns it, and until when, for the journal.
    pub fn abandon(&mut self, now: Time, profile: &Profile, id: SocketId) -> Option<(usize, Time)> {
        let socket = self.sockets.get(&id).filter(|socket| socket.open)?;
        let slot = profile.links[socket.link].slot;
        let until = now + ABANDONED;
        self.abandoned.push(Abandoned { slot, until });
        Some((slot, until))
    }

    pub fn restore_abandoned(&mut self, slot: usize, until: Time) {
        self.abandoned.push(Abandoned { slot, until });
    }

    pub fn allow_for_predecessor(&mut self, until: Time) {
        self.predecessors.push(until);
    }

    pub fn on_ping_queued(&mut self, id: SocketId, frame: WireId) {
        if let Some(socket) = self.sockets.get_mut(&id) {
            socket.ping = Ping::Queued(frame);
        }
    }

    pub fn on_sent(&mut self, now: Time, id: SocketId, frame: WireId, alarm: &mut Alarm) {
        let Some(socket) = self.sockets.get_mut(&id) else { return };
        socket.sent = now;
        let asked = *socket.asked.get_or_insert(now);
        // A ping's time runs from when the budgets let it go.
        if socket.ping == Ping::Queued(frame) {
            socket.ping = Ping::Sent;
            socket.pinged = now;
            alarm.set(now + PONG_WAIT);
        } else if socket.ping == Ping::None {
            alarm.set(asked + UNANSWERED);
        }
    }

    /// Returns the socket's link, if the socket is still ours.
    pub fn on_heard(&mut self, now: Time, id: SocketId, alarm: &mut Alarm) -> Option<LinkId> {
        let socket = self.sockets.get_mut(&id)?;
        socket.heard = now;
        socket.asked = None;
        if socket.ping == Ping::Sent {
            socket.ping = Ping::None;
            alarm.set(socket.pinged + PONG_WAIT);
        }
        Some(socket.link)
    }

    pub fn on_report(&mut self, link: LinkId) {
        self.links[link].missed_reports = 0;
    }

    /// A lookup told of a change, made at `since` or later, that the link should have reported.
    pub fn on_missed_report(&mut self, link: LinkId, since: Time) {
        let link = &mut self.links[link];
        let was_up_by_then = link.in_use.is_some() && link.since <= since;
        if was_up_by_then {
            link.missed_reports += 1;
        }
    }

    /// We were stalled for this long, which is no silence of the venue's.
    pub fn excuse(&mut self, stall: Duration) {
        self.progress = self.progress + stall;
        for link in &mut self.links {
            link.excused += stall;
        }
        for socket in self.sockets.values_mut() {
            socket.close_at = socket.close_at.map(|at| at + stall);
            if socket.ping == Ping::Sent {
                socket.pinged = socket.pinged + stall;
            }
        }
    }

    pub fn status(&self, now: Time, profile: &Profile) -> BTreeMap<Name, ConnectionStatus> {
        let wanted = self.links.iter().zip(&profile.links).filter(|(link, _)| link.is_wanted());
        let status = wanted.map(|(link, spec)| {
            let state = match (link.in_use, link.setting_up) {
                (Some(_), _) if link.retiring => "handover",
                (Some(_), _) => "up",
                (None, Some(_)) => "dialling",
                (None, None) => "down",
            };
            let for_ms = millis(now.since(link.since));
            (spec.name.clone(), ConnectionStatus { state: state.into(), for_ms, dials: link.dials })
        });
        status.collect()
    }
}
