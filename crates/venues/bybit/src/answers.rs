//! Reads Bybit's acknowledgements and limit headers, and acts on its errors.

use ordergate_base::errors::venue_error;
use ordergate_base::json::object::Object;
use ordergate_base::time::{ms, secs};
use ordergate_protocol::{Error, ErrorCode};
use ordergate_venue::wire::{HttpResponse, SocketId, WireId};
use ordergate_venue::{BudgetId, Cx, HoldKind, Outcome, Signal, Verb};

use super::codes::{Meaning, TOO_MANY_SESSIONS, is_passing, meaning};
use super::limits::{self, HTTP, MAX_BATCH, TRADE_FRAMES};
use super::{Bybit, Category, from_hex};

/// The trade socket's service is restarting, and takes no new request.
const RESTARTING: i64 = 10019;
/// A request id above this is garbled. Refusing it keeps the ids of a batch from overflowing.
const MAX_WIRE_ID: WireId = (1 << 62) - 1;
/// A higher `X-Bapi-Limit` is garbled.
const MAX_RATE: u64 = 100_000;

fn blames_clock(code: Option<i64>) -> bool {
    code.is_some_and(|code| meaning(code) == Meaning::Clock)
}

/// An order request. On the socket this is its `reqId`, so that the reply alone says what it answers.
#[derive(Clone, Copy)]
pub(super) struct Sent {
    pub first: WireId,
    pub count: usize,
    pub verb: Verb,
    pub budget: BudgetId,
}

impl Sent {
    /// The id of each order in the request.
    fn ids(self) -> impl Iterator<Item = WireId> {
        (self.first..).take(self.count)
    }

    pub fn req_id(&self) -> String {
        format!("{:x}-{:x}-{:x}-{:x}", self.first, self.count, self.verb as usize, self.budget)
    }
}

/// A reply's `X-Bapi-Limit`, `-Status` and `-Reset-Timestamp`. Any may be missing.
#[derive(Clone, Copy, Default)]
pub(super) struct Quota {
    limit: Option<u64>,
    left: Option<u64>,
    /// By Bybit's clock.
    resets_ms: Option<u64>,
}

impl Quota {
    pub fn of(response: &HttpResponse) -> Quota {
        Quota {
            limit: response.number("x-bapi-limit"),
            left: response.number("x-bapi-limit-status"),
            resets_ms: response.number("x-bapi-limit-reset-timestamp"),
        }
    }

    fn of_frame(header: &Object<'_>) -> Quota {
        Quota {
            limit: header.whole("X-Bapi-Limit"),
            left: header.whole("X-Bapi-Limit-Status"),
            resets_ms: header.whole("X-Bapi-Limit-Reset-Timestamp"),
        }
    }
}

impl Bybit {
    /// The reverse of [`Sent::req_id`].
    fn sent(&self, req_id: &str) -> Option<Sent> {
        let mut parts = req_id.as_bytes().split(|byte| *byte == b'-').map(from_hex);
        let first = parts.next()??;
        let count = parts.next()?? as usize;
        let verb = parts.next()?? as usize;
        let budget = parts.next()?? as usize;
        let verb = *[Verb::Place, Verb::Amend, Verb::Cancel].get(verb)?;
        let is_plausible = first <= MAX_WIRE_ID && count <= MAX_BATCH && budget < self.profile.budgets.len();
        is_plausible.then_some(Sent { first, count, verb, budget })
    }

    pub(super) fn read_trade_reply(&mut self, socket: SocketId, frame: &Object<'_>, cx: &mut Cx<'_>) {
        let header = frame.object("header");
        let code = frame.whole::<i64>("retCode");
        self.clock.observe(cx.now, header.whole("Timenow"), blames_clock(code));
        if code == Some(RESTARTING) {
            cx.emit(Signal::Retiring(socket));
        }
        let quota = Quota::of_frame(&header);
        match (self.sent(&frame.text("reqId")), code) {
            (sent, Some(TOO_MANY_SESSIONS)) => leave_session(socket, sent, &frame.text("retMsg"), cx),
            (Some(sent), _) => self.read_acks(sent, frame, "data", quota, cx),
            (None, Some(0)) => {}
            (None, None) => cx.unread("a frame of the trade socket without a `retCode`"),
            (None, Some(code)) => {
                let error = self.obey(code, &frame.text("retMsg"), TRADE_FRAMES, quota, cx);
                cx.emit(Signal::Warn(format!("a request was refused without its id: {}", error.message)));
                cx.emit(Signal::Doubt(socket, (meaning(code) == Meaning::SocketQuota).then(|| Box::new(error))));
            }
        }
    }

    pub(super) fn read_order_response(&mut self, sent: Sent, response: &HttpResponse, cx: &mut Cx<'_>) {
        if response.status != 200 {
            let error = Box::new(self.read_http_failure(response, sent.budget, cx));
            let outcome =
                if matches!(response.status, 401 | 403 | 429) { Outcome::TryAgain(error) } else { Outcome::Unknown };
            return cx.signals.extend(sent.ids().map(|id| Signal::Answer(id, outcome.clone())));
        }
        let body = Object::parse(&response.body);
        self.clock.observe(cx.now, body.whole("time"), blames_clock(body.whole("retCode")));
        self.read_acks(sent, &body, "result", Quota::of(response), cx);
    }

    /// A batch's code of 0 says nothing of its items: each has its own.
    fn read_acks(&mut self, sent: Sent, reply: &Object<'_>, key: &str, quota: Quota, cx: &mut Cx<'_>) {
        self.read_quota(sent.first, sent.budget, quota, cx);
        let data = reply.object(key);
        let code = reply.whole::<i64>("retCode");
        let mut batch =
            data.rows("list").map(|rows| (rows, reply.object("retExtInfo").rows("list").unwrap_or_default()));
        for id in sent.ids() {
            let (code, text, order_id) = match &mut batch {
                Some((rows, results)) if code == Some(0) => {
                    let row = rows.next().unwrap_or_default();
                    let result = results.next().unwrap_or_default();
                    (result.whole("code"), result.text("msg"), row.id("orderId"))
                }
                _ if sent.count == 1 => (code, reply.text("retMsg"), data.id("orderId")),
                _ => (code, reply.text("retMsg"), None),
            };
            let outcome = match code {
                Some(0) => Outcome::Received(order_id),
                Some(code) => {
                    let error = Box::new(self.obey(code, &text, sent.budget, quota, cx));
                    if meaning(code) == Meaning::IdInUse {
                        cx.emit(Signal::IdInUse(id, error.clone()));
                    }
                    outcome(sent.verb, code, error)
                }
                None => {
                    cx.unread("an acknowledgement without a code");
                    Outcome::Unknown
                }
            };
            cx.emit(Signal::Answer(id, outcome));
        }
    }

    /// The headers speak of the endpoint's own budget, and count by the second.
    pub(super) fn read_quota(&self, id: WireId, budget: BudgetId, quota: Quota, cx: &mut Cx<'_>) {
        if !limits::is_endpoint(budget) || self.profile.budgets[budget].window != secs(1) {
            return;
        }
        let Some(limit @ 1..=MAX_RATE) = quota.limit else { return };
        cx.emit(Signal::Limit { budget, limit: limit as u32 });
        if let Some(left) = quota.left {
            cx.emit(Signal::Usage { id, budget, class: None, used: limit.saturating_sub(left) as u32 });
        }
    }

    /// Acts on an error code of a request that was charged to `budget`.
    pub(super) fn obey(&mut self, code: i64, text: &str, budget: BudgetId, quota: Quota, cx: &mut Cx<'_>) -> Error {
        let window = self.profile.budgets[budget].window;
        let mut throttle = |budget, wait| {
            cx.signals.push(Signal::Hold { budget, wait, kind: HoldKind::Throttle });
            ErrorCode::RateLimited
        };
        let word = match meaning(code) {
            Meaning::Quota => {
                let to_reset = quota.resets_ms.map(|reset| ms(reset.saturating_sub(self.clock.millis(cx.now))));
                throttle(budget, to_reset.filter(|wait| !wait.is_zero()).unwrap_or(window).min(window))
            }
            Meaning::SocketQuota => throttle(TRADE_FRAMES, secs(1)),
            Meaning::Overload => throttle(budget, secs(1)),
            Meaning::IpBan => {
                cx.emit(Signal::Hold { budget: HTTP, wait: self.ban, kind: HoldKind::Ban });
                ErrorCode::Banned
            }
            Meaning::Clock => {
                cx.emit(Signal::Task(limits::TIME));
                ErrorCode::VenueRejected
            }
            Meaning::Denied(advice) => {
                cx.emit(Signal::Denied(format!("Bybit refuses the key or the account: {code} {text}; {advice}")));
                ErrorCode::VenueRejected
            }
            Meaning::OpenOrderCap | Meaning::StopCap | Meaning::AttachedCap => ErrorCode::OpenOrderCap,
            Meaning::Funds => ErrorCode::InsufficientFunds,
            Meaning::PostOnly => ErrorCode::PostOnly,
            Meaning::TooNew => {
                self.note_too_new(cx);
                ErrorCode::VenueRejected
            }
            Meaning::Unknown => {
                cx.emit(Signal::UnknownCode(code.to_string()));
                ErrorCode::VenueRejected
            }
            Meaning::Rules
            | Meaning::NotNow
            | Meaning::MaybeDone
            | Meaning::IdInUse
            | Meaning::Gone
            | Meaning::Refused => ErrorCode::VenueRejected,
        };
        venue_error(word, &code.to_string(), text)
    }

    fn note_too_new(&mut self, cx: &Cx<'_>) {
        // The reply names no symbol, so it can be pinned on a market only if there is just one.
        let mut spot =
            self.markets.iter_mut().filter(|market| market.category == Category::Spot && !market.is_wildcard());
        if let (Some(only), None) = (spot.next(), spot.next()) {
            only.spot.too_new_until = only.spot.too_new_until.max(cx.now + secs(10));
        }
    }

    pub(super) fn read_http_failure(&self, response: &HttpResponse, budget: BudgetId, cx: &mut Cx<'_>) -> Error {
        let code = match response.status {
            // A block by location is no ban: waiting does not lift it, and another address is not subject to it.
            403 if response.body.contains("country") => {
                cx.emit(Signal::Denied(
                    "Bybit blocks this host's country; use a host or a proxy in one that it serves".into(),
                ));
                ErrorCode::VenueRejected
            }
            // A refused dial closes the dials, not HTTP: REST may be the way out that is left.
            403 if budget == limits::DIALS => {
                cx.emit(Signal::Hold { budget, wait: secs(60), kind: HoldKind::Throttle });
                ErrorCode::Banned
            }
            403 => {
                cx.emit(Signal::Hold { budget: HTTP, wait: self.ban, kind: HoldKind::Ban });
                ErrorCode::Banned
            }
            429 => {
                cx.emit(Signal::Hold {
                    budget,
                    wait: secs(response.number("retry-after").unwrap_or(1).clamp(1, 600)),
                    kind: HoldKind::Throttle,
                });
                ErrorCode::RateLimited
            }
            _ => ErrorCode::VenueRejected,
        };
        venue_error(code, &response.status.to_string(), &format!("HTTP {} {}", response.status, response.body))
    }
}

/// The key is good, so the orders go by REST until a dial gets through.
fn leave_session(socket: SocketId, sent: Option<Sent>, text: &str, cx: &mut Cx<'_>) {
    let error = Box::new(venue_error(ErrorCode::RateLimited, &TOO_MANY_SESSIONS.to_string(), text));
    let ids = sent.into_iter().flat_map(Sent::ids);
    cx.signals.extend(ids.map(|id| Signal::Answer(id, Outcome::TryAgain(error.clone()))));
    cx.emit(Signal::Close(socket, format!("the account has too many trade sockets: {TOO_MANY_SESSIONS} {text}")));
}

fn outcome(verb: Verb, code: i64, error: Box<Error>) -> Outcome {
    match meaning(code) {
        _ if is_passing(code) => Outcome::TryAgain(error),
        Meaning::MaybeDone | Meaning::IdInUse => Outcome::Unknown,
        // It may have filled, so this is no word that it was cancelled.
        Meaning::Gone if verb != Verb::Place => Outcome::Stale(error),
        _ => Outcome::Refused(error),
    }
}
