//! The network between the gateway and the simulated venue, with its faults.

use std::collections::BTreeMap;
use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};
use ordergate_sim::exchange::{Exchange, Push, Request, Response};
use ordergate_venue::wire::{HttpRequest, HttpResponse, NetAction, NetEvent, SocketId};

/// Chances are per thousand messages.
#[derive(Clone, Default)]
pub struct Faults {
    pub jitter_ms: u64,
    pub drop: u32,
    pub repeat: u32,
    pub reorder: u32,
    /// Every dial and call fails.
    pub unreachable: bool,
    /// Every dial fails, and REST works.
    pub no_sockets: bool,
    /// Sockets are cut as soon as they open.
    pub flapping: bool,
}

pub enum Packet {
    Out(usize, NetAction),
    In(usize, NetEvent),
}

/// Changes what the venue sent: the frames or the body to deliver in its place.
pub type Tamper = Box<dyn FnMut(&str) -> Vec<String>>;

#[derive(Default)]
struct Pipe {
    account: usize,
    /// When the latest packet in each direction arrives.
    out: Time,
    back: Time,
    /// Neither end hears the other, and neither is told.
    half_open: bool,
}

pub struct Network {
    pub faults: Faults,
    /// What each packet takes beyond a millisecond.
    pub distance: Duration,
    pub tamper: Option<Tamper>,
    /// Frames and calls that contain this never reach the venue.
    pub swallow: Option<&'static str>,
    /// A call whose URL contains the text never reaches the venue, and is answered with this status and body.
    pub canned: Option<(&'static str, u16, &'static str)>,
    /// Everything that the gateway has sent, if a test asks for that.
    pub sent: Option<Vec<(Time, String)>>,
    /// Print every packet as it arrives.
    pub verbose: bool,
    /// How many packets were lost without either end being told.
    pub losses: u64,
    /// The gateway wants a connection kept ready for its cancels.
    pub warm: bool,
    packets: BTreeMap<(Time, u64), Packet>,
    pipes: BTreeMap<SocketId, Pipe>,
    count: u64,
    random: fastrand::Rng,
}

fn request(request: HttpRequest) -> Request {
    let url = url::Url::parse(&request.url).unwrap();
    assert_eq!(url.host_str(), Some("127.0.0.1"));
    Request {
        from: None,
        method: request.method.to_string(),
        path: url.path().into(),
        raw_query: url.query().unwrap_or_default().into(),
        headers: request.headers.into_iter().map(|(name, value)| (name.to_ascii_lowercase(), value)).collect(),
        body: request.body.unwrap_or_default(),
    }
}

fn response(response: Response, venue_now: u64) -> HttpResponse {
    let date = ("date", httpdate::fmt_http_date(std::time::UNIX_EPOCH + ms(venue_now)));
    let headers =
        response.headers.into_iter().chain([date]).map(|(name, value)| (name.to_ascii_lowercase(), value)).collect();
    HttpResponse { host: "127.0.0.1:1".into(), status: response.status, headers, body: response.body }
}

impl Network {
    pub fn new(seed: u64) -> Network {
        let packets = BTreeMap::new();
        let pipes = BTreeMap::new();
        let random = fastrand::Rng::with_seed(seed);
        Network {
            faults: Faults::default(),
            distance: Duration::ZERO,
            tamper: None,
            swallow: None,
            canned: None,
            sent: None,
            verbose: false,
            losses: 0,
            warm: false,
            packets,
            pipes,
            count: 0,
            random,
        }
    }

    fn chance(&mut self, per_thousand: u32) -> bool {
        per_thousand > 0 && self.random.u32(..1000) < per_thousand
    }

    fn loses(&mut self) -> bool {
        let lost = self.chance(self.faults.drop);
        self.losses += u64::from(lost);
        lost
    }

    fn latency(&mut self) -> Duration {
        self.distance + Duration::from_micros(1000 + self.random.u64(..=self.faults.jitter_ms * 1000))
    }

    fn post(&mut self, at: Time, packet: Packet) {
        self.count += 1;
        self.packets.insert((at, self.count), packet);
    }

    pub fn next_at(&self) -> Time {
        self.packets.keys().next().map_or(Time::NEVER, |(at, _)| *at)
    }

    pub fn pop(&mut self, now: Time) -> Option<Packet> {
        let packet = self.packets.first_entry().filter(|entry| entry.key().0 <= now)?.remove();
        match &packet {
            _ if !self.verbose => {}
            Packet::Out(_, NetAction::Send(id, text)) => println!("{} > {id} {text}", now.millis()),
            Packet::Out(_, NetAction::Dial(id, call) | NetAction::Http(id, call)) => {
                println!("{} > {id} {} {} {:?}", now.millis(), call.method, call.url, call.body)
            }
            Packet::In(_, NetEvent::Frame(id, text)) => println!("{} < {id} {text}", now.millis()),
            Packet::In(_, NetEvent::Closed(id, text) | NetEvent::Response(id, Err(text))) => {
                println!("{} < {id} {text}", now.millis())
            }
            Packet::In(_, NetEvent::Refused(id, answer) | NetEvent::Response(id, Ok(answer))) => {
                println!("{} < {id} {} {}", now.millis(), answer.status, answer.body)
            }
            _ => {}
        }
        Some(packet)
    }

    pub fn send(&mut self, now: Time, account: usize, action: NetAction) {
        if let NetAction::KeepWarm(url) = action {
            self.warm = url.is_some();
            return;
        }
        if let NetAction::OpenAhead(_, count) = action {
            self.sent.iter_mut().for_each(|sent| sent.push((now, format!("open {count} ahead"))));
            return;
        }
        let mut at = now + self.latency();
        let text = match &action {
            NetAction::Send(_, text) => text.clone(),
            NetAction::Dial(_, request) | NetAction::Http(_, request) => {
                format!("{} {} {}", request.method, request.url, request.body.as_deref().unwrap_or_default())
            }
            NetAction::DropHttp => "drop the kept connections".into(),
            _ => String::new(),
        };
        let lost = self.loses() || self.swallow.is_some_and(|mark| text.contains(mark));
        self.sent.iter_mut().for_each(|sent| sent.push((now, text.clone())));
        match &action {
            NetAction::Dial(id, _) if self.faults.unreachable || self.faults.no_sockets => {
                return self.post(at, Packet::In(account, NetEvent::Closed(*id, "connection refused".into())));
            }
            NetAction::Http(id, _) if self.faults.unreachable => {
                return self.post(at, Packet::In(account, NetEvent::Response(*id, Err("connection refused".into()))));
            }
            NetAction::Http(id, call)
                if let Some((_, status, body)) = self.canned.filter(|(mark, ..)| call.url.contains(mark)) =>
            {
                let answer = HttpResponse { status, body: body.into(), ..HttpResponse::default() };
                return self.post(at, Packet::In(account, NetEvent::Response(*id, Ok(answer))));
            }
            NetAction::Http(id, _) if lost => {
                return self
                    .post(now + secs(10), Packet::In(account, NetEvent::Response(*id, Err("timed out".into()))));
            }
            NetAction::Dial(id, _) => drop(self.pipes.insert(*id, Pipe { account, out: at, ..Pipe::default() })),
            NetAction::Send(..) if lost => return,
            NetAction::Send(id, _) | NetAction::Close(id) => match self.pipes.get_mut(id) {
                // The venue finds out by itself, later.
                Some(pipe) if pipe.half_open && text.is_empty() => at = now + secs(20),
                Some(pipe) if !pipe.half_open => {
                    at = at.max(pipe.out);
                    pipe.out = at;
                }
                _ => return,
            },
            _ => {}
        }
        self.post(at, Packet::Out(account, action));
    }

    /// A packet reaches the venue.
    pub fn deliver(&mut self, now: Time, venue_now: u64, venue: &mut dyn Exchange, account: usize, action: NetAction) {
        match action {
            NetAction::Dial(id, dial) => match venue.connect(venue_now, id, &request(dial)) {
                Ok(()) => {
                    self.reply(now, id, NetEvent::Opened(id));
                    if self.faults.flapping {
                        self.cut(now, venue_now, venue, id);
                    }
                }
                Err(refusal) => {
                    self.reply(now, id, NetEvent::Refused(id, response(refusal, venue_now)));
                    self.pipes.remove(&id);
                }
            },
            NetAction::Send(id, text) => venue.frame(venue_now, id, &text),
            NetAction::Close(id) => {
                self.pipes.remove(&id);
                venue.closed(venue_now, id);
            }
            NetAction::Http(id, call) => {
                let mut answer = response(venue.http(venue_now, &request(call)), venue_now);
                answer.body = self.tamper.as_mut().map_or(answer.body.clone(), |tamper| tamper(&answer.body).concat());
                let (at, result) = if self.loses() {
                    (now + secs(10), Err("timed out".into()))
                } else {
                    (now + self.latency(), Ok(answer))
                };
                self.post(at, Packet::In(account, NetEvent::Response(id, result)));
            }
            NetAction::DropHttp | NetAction::KeepWarm(_) | NetAction::OpenAhead(..) => {}
        }
    }

    fn reply(&mut self, now: Time, id: SocketId, event: NetEvent) {
        let at = now + self.latency();
        let late = if matches!(event, NetEvent::Frame(..)) && self.chance(self.faults.reorder) {
            ms(self.random.u64(..400))
        } else {
            ms(0)
        };
        if let Some(pipe) = self.pipes.get_mut(&id).filter(|pipe| !pipe.half_open) {
            pipe.back = pipe.back.max(at);
            let at = pipe.back + late;
            let account = pipe.account;
            self.post(at, Packet::In(account, event));
        }
    }

    /// Takes what the venue has to send.
    pub fn collect(&mut self, now: Time, venue: &mut dyn Exchange) {
        for (id, push) in std::mem::take(&mut venue.backend().out) {
            let Push::Text(text) = push else {
                self.reply(now, id, NetEvent::Closed(id, "closed by the venue".into()));
                self.pipes.remove(&id);
                continue;
            };
            for text in self.tamper.as_mut().map_or(vec![text.clone()], |tamper| tamper(&text)) {
                if self.chance(self.faults.repeat) {
                    self.reply(now + ms(1), id, NetEvent::Frame(id, text.clone().into()));
                }
                if !self.loses() {
                    self.reply(now, id, NetEvent::Frame(id, text.into()));
                }
            }
        }
    }

    pub fn sockets(&self) -> Vec<SocketId> {
        self.pipes.iter().filter(|(_, pipe)| !pipe.half_open).map(|(id, _)| *id).collect()
    }

    pub fn has_half_open(&self) -> bool {
        self.pipes.values().any(|pipe| pipe.half_open)
    }

    /// Both ends learn of it.
    pub fn cut(&mut self, now: Time, venue_now: u64, venue: &mut dyn Exchange, id: SocketId) {
        self.reply(now, id, NetEvent::Closed(id, "connection reset".into()));
        self.pipes.remove(&id);
        venue.closed(venue_now, id);
    }

    pub fn half_open(&mut self, id: SocketId) {
        self.pipes.entry(id).and_modify(|pipe| pipe.half_open = true);
    }

    /// The gateway is dead: what it has sent still arrives, and the kernel closes its sockets.
    pub fn crash(&mut self, now: Time) {
        self.packets.retain(|_, packet| matches!(packet, Packet::Out(..)));
        for (id, pipe) in std::mem::take(&mut self.pipes) {
            self.post(pipe.out.max(now + ms(1)), Packet::Out(pipe.account, NetAction::Close(id)));
        }
    }
}
