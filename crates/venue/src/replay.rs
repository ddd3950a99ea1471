//! Runs a file from `ordergate capture` through its venue's decoder.

use std::collections::{BTreeMap, BTreeSet};

use ordergate_base::time::Time;
use ordergate_protocol::Name;

use crate::traffic::{Line, Purpose, Response};
use crate::wire::{HttpResponse, SocketId, WireId};
use crate::{Adapter, Cx, Found, OrderRef, Query, Settings, Signal, Venue, Verb, Via, testing};

/// What one line came to.
#[derive(Debug)]
pub struct Decoded {
    pub line: usize,
    pub signals: Vec<Signal>,
    /// For the response to one of the gateway's own reads.
    pub found: Option<Result<Found, String>>,
}

impl Decoded {
    pub fn is_understood(&self) -> bool {
        !self.signals.iter().any(|signal| matches!(signal, Signal::Unread(_) | Signal::UnknownCode(_)))
    }
}

struct Decoder {
    venue: Box<dyn Venue>,
    sockets: BTreeSet<SocketId>,
}

/// `adapters` must have each venue that the capture names.
pub fn replay(adapters: &[&'static Adapter], capture: &str) -> Vec<Decoded> {
    let mut decoders = BTreeMap::new();
    let mut decoded = Vec::new();
    for (index, text) in capture.lines().enumerate() {
        let value: serde_json::Value = serde_json::from_str(text).expect("a line of JSON");
        let account = value["account"].to_string();
        let now = Time::from_millis(value["time_ms"].as_u64().unwrap_or(0));
        let line = serde_json::from_value(value).expect("a line of a capture");
        if let Line::Start { venue, markets, tag, .. } = line {
            let markets: Vec<_> = markets.iter().map(Name::as_str).collect();
            let adapter = adapters.iter().find(|adapter| venue == adapter.name).expect("a known venue");
            let settings = Settings { tag, ..testing::settings(adapter, &markets) };
            decoders.insert(account, Decoder { venue: crate::new(&settings).unwrap(), sockets: BTreeSet::new() });
            continue;
        }
        let mut signals = Vec::new();
        let mut last_id = now.0;
        let decoder = decoders.get_mut(&account).expect("a capture begins with its start line");
        let found = decoder.read(line, &mut Cx { now, signals: &mut signals, last_id: &mut last_id });
        decoded.push(Decoded { line: index + 1, signals, found });
    }
    decoded
}

impl Decoder {
    fn read(&mut self, line: Line, cx: &mut Cx<'_>) -> Option<Result<Found, String>> {
        match line {
            Line::Received { socket, link, text } => {
                self.open(socket, &link, cx);
                self.venue.on_frame(socket, &text, cx);
            }
            Line::Refused { socket, response, .. } => drop(self.venue.on_refused(socket, &http(response), cx)),
            Line::Closed { socket, .. } => self.venue.forget(socket),
            Line::Response { id, purpose, response } => return self.read_response(id, purpose, &http(response), cx),
            _ => {}
        }
        None
    }

    /// A capture usually begins on sockets that are open already, so each is set up when it is first heard.
    fn open(&mut self, socket: SocketId, name: &Name, cx: &mut Cx<'_>) {
        let link = self.venue.profile().links.iter().position(|link| link.name == *name);
        let Some(link) = link else { return };
        let is_new = self.sockets.insert(socket);
        if !is_new {
            return;
        }
        self.venue.dial(link, socket, cx);
        for market in 0..self.venue.profile().markets.len() {
            for channel in ["book", "trades"] {
                if self.venue.feed(market, channel) == Some(link) {
                    self.venue.subscribe(socket, market, channel, true, cx);
                }
            }
        }
        cx.signals.clear();
    }

    fn read_response(
        &mut self,
        id: WireId,
        purpose: Purpose,
        response: &HttpResponse,
        cx: &mut Cx<'_>,
    ) -> Option<Result<Found, String>> {
        let query = match purpose {
            Purpose::Rules { market } => Query::Rules(market),
            Purpose::RuleList { market } => Query::RuleList(market),
            Purpose::Sweep { market } => Query::Sweep(market),
            Purpose::OpenOrders { scope } => Query::OpenOrders { scope, cursor: None },
            Purpose::Fills { scope } => Query::Fills { scope, since: cx.now, cursor: None },
            Purpose::Positions { scope } => Query::Positions { scope, cursor: None },
            Purpose::Balances => Query::Balances,
            Purpose::Marks => Query::Marks(Vec::new()),
            Purpose::Lookup { market } => Query::Lookup { market, key: OrderRef::Wire(id) },
            Purpose::Place { count } => return self.read_acks(Verb::Place, (id, count), response, cx),
            Purpose::Amend { count } => return self.read_acks(Verb::Amend, (id, count), response, cx),
            Purpose::Cancel { count } => return self.read_acks(Verb::Cancel, (id, count), response, cx),
            // A login's steps depend on the secrets that the capture lacks, and the rest the gateway does not read.
            Purpose::Task { .. } | Purpose::Strategy | Purpose::Late => return None,
        };
        Some(self.venue.on_response(&query, id, response, cx))
    }

    fn read_acks(
        &mut self,
        verb: Verb,
        (first, count): (WireId, usize),
        response: &HttpResponse,
        cx: &mut Cx<'_>,
    ) -> Option<Result<Found, String>> {
        let routes = self.venue.profile().markets.first()?.routes(verb);
        let route = routes.iter().find(|route| route.via == Via::Rest && route.batch >= count)?.clone();
        self.venue.on_order_response(verb, &route, first, count, response, cx);
        None
    }
}

fn http(Response { status, headers, body }: Response) -> HttpResponse {
    HttpResponse { host: String::new(), status, headers: headers.into_iter().collect(), body }
}
