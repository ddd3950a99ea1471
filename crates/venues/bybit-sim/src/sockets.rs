//! The trade socket, and the control messages of the streams.

use std::collections::BTreeSet;

use ordergate_sim::exchange::{Conn, text};
use ordergate_sim::keys::KeyId;
use ordergate_sim::row::Row;
use ordergate_sim::verify::is_signed;
use serde_json::{Value, json};

use super::orders::Ack;
use super::{BAD_PARAMS, Bybit, Refusal, is_timely};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Trade,
    Private,
    Public(&'static str),
}

pub(super) struct Socket {
    pub kind: Kind,
    pub owner: Option<usize>,
    /// The key that `owner` came with.
    pub key: KeyId,
    pub topics: BTreeSet<String>,
    pub heard: u64,
    pub close_at: u64,
    pub request_ids: BTreeSet<String>,
}

/// A row for an account's private sockets.
pub(super) struct Notice {
    pub owner: usize,
    pub topic: &'static str,
    pub category: &'static str,
    pub row: Row,
}

fn is_private_topic(topic: &str) -> bool {
    let by_category = topic.rsplit_once('.').filter(|(_, category)| super::market::CATEGORIES.contains(category));
    let name = by_category.map_or(topic, |(name, _)| name);
    let known = matches!(name, "order" | "execution" | "execution.fast" | "position") && topic != "position.spot";
    known || matches!(topic, "wallet" | "greeks" | "dcp.future" | "dcp.spot" | "dcp.option")
}

impl Bybit {
    pub(super) fn push_private(&mut self, now: u64, notice: &Notice) {
        let &Notice { owner, topic, category, ref row } = notice;
        for topic in [topic.to_owned(), format!("{topic}.{category}")] {
            for (conn, _) in
                self.sockets.iter().filter(|(_, socket)| socket.owner == Some(owner) && socket.topics.contains(&topic))
            {
                self.backend.send(
                    *conn,
                    format_args!(r#"{{"id":"m{now}","topic":"{topic}","creationTime":{now},"data":[{row}]}}"#),
                );
            }
        }
    }

    fn authenticate(&mut self, now: u64, conn: Conn, args: &Value) -> Result<(), Refusal> {
        if self.sockets.get(&conn).ok_or(BAD_PARAMS)?.owner.is_some() {
            return Err((20001, "Repeat auth"));
        }
        let expires = text(&args[1]);
        let signature = text(&args[2]);
        if !expires.parse().is_ok_and(|expires: u64| expires > now) {
            return Err((10001, "Params Error"));
        }
        let signed = |(_, key): &(usize, KeyId)| {
            is_signed(&self.backend.keys.get(*key).secret, &format!("GET/realtime{expires}"), &signature)
        };
        let Some((owner, key)) = self.account(&text(&args[0])).filter(signed) else {
            self.backend.violation(now, "bad_signatures");
            return Err((10004, "Invalid sign"));
        };
        self.check_key(now, key, "")?;
        self.sockets.entry(conn).and_modify(|socket| (socket.owner, socket.key) = (Some(owner), key));
        Ok(())
    }

    pub(super) fn message(&mut self, now: u64, conn: Conn, frame: &Value) {
        let kind = self.sockets[&conn].kind;
        let op = frame["op"].as_str().unwrap_or_default();
        let id = text(&frame["req_id"]);
        if kind == Kind::Trade {
            return self.trade_message(now, conn, op, frame);
        }
        let reply = |failure: Option<&str>, done: &str| json!({"success": failure.is_none(), "ret_msg": failure.unwrap_or(done), "op": op, "conn_id": conn.to_string(), "req_id": id});
        let topics: Vec<String> = serde_json::from_value(frame["args"].clone()).unwrap_or_default();
        let answer = match (op, kind) {
            ("ping", Kind::Private) => {
                json!({"req_id": id, "op": "pong", "args": [now.to_string()], "conn_id": conn.to_string()})
            }
            ("ping", Kind::Public("option")) => json!({"args": [now.to_string()], "op": "pong"}),
            ("ping", _) => reply(None, "pong"),
            ("auth", Kind::Private) => {
                reply(self.authenticate(now, conn, &frame["args"]).err().map(|(_, why)| why), "")
            }
            ("unsubscribe", _) => {
                self.sockets.entry(conn).and_modify(|socket| socket.topics.retain(|topic| !topics.contains(topic)));
                reply(None, "")
            }
            ("subscribe", _) => {
                let snapshots = self.subscribe(now, conn, &topics);
                let answer = match (kind, &snapshots) {
                    (Kind::Public("option"), _) => {
                        let (good, bad) =
                            if snapshots.is_ok() { (&topics[..], &[][..]) } else { (&[][..], &topics[..]) };
                        json!({"success": true, "conn_id": conn.to_string(), "data": {"failTopics": bad, "successTopics": good}, "type": "COMMAND_RESP"})
                    }
                    _ => reply(
                        snapshots.as_ref().err().map(String::as_str),
                        if kind == Kind::Public("spot") { "subscribe" } else { "" },
                    ),
                };
                return [answer]
                    .into_iter()
                    .chain(snapshots.unwrap_or_default())
                    .for_each(|frame| self.backend.send(conn, frame));
            }
            _ => reply(Some("error:handler not found"), ""),
        };
        self.backend.send(conn, answer);
    }

    /// Returns the opening snapshots. One bad topic fails them all.
    fn subscribe(&mut self, now: u64, conn: Conn, topics: &[String]) -> Result<Vec<Value>, String> {
        let socket = &self.sockets[&conn];
        if socket.kind == Kind::Private && socket.owner.is_none() {
            return Err("Request not authorized".into());
        }
        if socket.kind == Kind::Public("spot") && topics.len() > 10 {
            return Err("args size >10".into());
        }
        let mut public = Vec::new();
        for topic in topics {
            let unknown = format!("error:handler not found,topic:{topic}");
            match socket.kind {
                _ if socket.topics.contains(topic) => return Err(format!("error:already subscribed,topic:{topic}")),
                Kind::Public("spot") if self.find("spot", topic.rsplit('.').next().unwrap_or_default()).is_none() => {
                    return Err(format!("Invalid symbol :[{topic}]"));
                }
                Kind::Public(category) => public.push(self.public_topic(category, topic).ok_or(unknown)?),
                _ if !is_private_topic(topic) => return Err(unknown),
                _ => {}
            }
        }
        for (market, _) in &public {
            self.publish_book(now, *market);
            self.update_chart(now, *market);
            self.backend.count(now, "public_subscriptions");
        }
        self.sockets.entry(conn).and_modify(|socket| socket.topics.extend(topics.iter().cloned()));
        self.backend.count(now, "subscribes");
        Ok(public.into_iter().filter_map(|(market, kind)| self.snapshot(now, market, kind)).collect())
    }

    fn trade_message(&mut self, now: u64, conn: Conn, op: &str, frame: &Value) {
        let refuse = |refusal| Ack { outcome: Err(refusal), extra: json!({}), headers: Vec::new() };
        let id = text(&frame["reqId"]);
        let header = &frame["header"];
        let Some(socket) = self.sockets.get_mut(&conn) else { return };
        if socket.request_ids.len() > 10_000 {
            socket.request_ids.pop_first();
        }
        let repeated = !id.is_empty() && !socket.request_ids.insert(id.clone());
        let restarting = socket.close_at != u64::MAX;
        let owner = socket.owner;
        let key = socket.key;
        let body = &frame["args"][0];
        let ack = match (op, owner) {
            _ if self.frames.take(now).is_err() => {
                self.backend.violation(now, "ip_limited");
                refuse((10403, "Exceeded the IP rate limit."))
            }
            ("ping", _) => return self.backend.send(conn, json!({"retCode": 0, "retMsg": "OK", "op": "pong", "data": [now.to_string()], "connId": conn.to_string()})),
            ("auth", _) => {
                let (code, why) = self.authenticate(now, conn, &frame["args"]).err().unwrap_or((0, "OK"));
                return self.backend.send(conn, json!({"retCode": code, "retMsg": why, "op": "auth", "connId": conn.to_string()}));
            }
            (_, None) => refuse((10003, "Request not authorized")),
            _ if repeated || id.len() > 36 => {
                self.backend.violation(now, "repeated_ids");
                refuse((20006, "Duplicate reqId"))
            }
            _ if restarting => refuse((10019, "The service is restarting.")),
            _ if !is_timely(now, &text(&header["X-BAPI-TIMESTAMP"]), &text(&header["X-BAPI-RECV-WINDOW"])) => {
                self.backend.count(now, "stale_stamps");
                refuse((10002, "The request time exceeds the time window range."))
            }
            (_, Some(owner)) => match self.check_key(now, key, body["category"].as_str().unwrap_or_default()) {
                Ok(()) => self.order_request(now, owner, op.strip_prefix("order.").unwrap_or_default(), body),
                Err(refusal) => refuse(refusal),
            },
        };
        let quota = if self.backend.quirk(1).is_some() { Vec::new() } else { ack.headers };
        let header: Value = quota.into_iter().chain([("Timenow", now.to_string())]).collect();
        let ((code, why), data) =
            (ack.outcome.as_ref().err().copied().unwrap_or((0, "OK")), ack.outcome.unwrap_or(json!({})));
        let mut reply = json!({"retCode": code, "retMsg": why, "op": op, "data": data, "retExtInfo": ack.extra, "header": header, "connId": conn.to_string()});
        if !id.is_empty() && (code == 0 || self.backend.quirk(1).is_none()) {
            reply["reqId"] = id.into();
        }
        self.backend.send(conn, reply);
    }
}
