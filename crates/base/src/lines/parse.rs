//! Reads a request line strictly, and says exactly what is wrong with a bad one.

mod place;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::collections::BTreeMap;

use ordergate_protocol::{
    Adopt, Amend, CancelAll, ClosePosition, Decimal, Error, ErrorCode, Handover, Hello, Id, Inspect, Name, OrderRef,
    Request, RestCall, Scope, SetPosition, StateQuery, Subscription, UNOWNED, UpdateMargin,
};

use crate::decimal;
use crate::json::members::{self, Members};
use crate::text::{is_hidden, is_name, printable};

pub use self::place::{SizedByValue, check_place};

const MAX_DEPTH: usize = 16;
const MAX_ID: usize = 128;
const OPS: [&str; 24] = [
    "hello",
    "place",
    "amend",
    "cancel",
    "cancel_all",
    "order",
    "orders",
    "markets",
    "positions",
    "balances",
    "subscribe",
    "unsubscribe",
    "request",
    "update_margin",
    "status",
    "ping",
    "halt",
    "resume",
    "set_position",
    "close_position",
    "adopt",
    "reload",
    "inspect",
    "handover",
];
const MAX_TTL_MS: u64 = 3_600_000;

type Result<T> = std::result::Result<T, Error>;

/// A request or the reason why the line is none, with the `id` wherever it could be read.
#[derive(Debug)]
pub struct Parsed {
    pub id: Option<Id>,
    pub request: Result<Request>,
}

/// `None` for a blank line.
pub fn parse(line: &[u8]) -> Option<Parsed> {
    let line = line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(line).trim_ascii();
    if line.is_empty() {
        return None;
    }
    Some(match std::str::from_utf8(line) {
        Ok(text) => parse_text(text),
        Err(error) => refuse(
            line,
            Error::new(ErrorCode::BadJson, format!("byte {} of the line is not UTF-8", error.valid_up_to() + 1)),
        ),
    })
}

/// Refuses a line of which only the `start` can be read.
pub fn refuse(start: &[u8], error: Error) -> Parsed {
    let text = String::from_utf8_lossy(start);
    let mut fields = Fields::default();
    let _ = members::read(&text, &mut fields.members);
    Parsed { id: fields.id().ok().flatten(), request: Err(error) }
}

fn parse_text(text: &str) -> Parsed {
    let mut fields = Fields::default();
    let syntax = members::read(text, &mut fields.members);
    let id = fields.id();
    let request = match (syntax, &id) {
        (Err(error), _) => {
            let cause = printable(&error.to_string(), 200);
            Err(Error::new(ErrorCode::BadJson, format!("the line is not one JSON object: {cause}")))
        }
        (_, Err(error)) => Err(error.clone()),
        _ => fields.request(),
    };
    Parsed { id: id.ok().flatten(), request }
}

fn bad(message: String) -> Error {
    Error::new(ErrorCode::BadRequest, message)
}

/// Each member is taken once, and one that nobody takes is an error.
#[derive(Default)]
struct Fields<'a> {
    members: Members<'a>,
    /// A bit for each member.
    taken: u64,
    /// The first required field that was absent. A misspelt name explains it, so that is reported first.
    missing: Option<&'static str>,
}

impl<'a> Fields<'a> {
    fn request(&mut self) -> Result<Request> {
        if self.members.iter().any(|(_, value)| value.starts_with(['[', '{']) && depth(value) > MAX_DEPTH) {
            return Err(Error::new(ErrorCode::TooLarge, "the request is nested more than 16 deep"));
        }
        let op = self.text("op")?.ok_or_else(|| bad("`op` is missing".into()))?;
        let request = self.op(&op)?;
        if let Some((key, _)) = self.members.get(self.taken.trailing_ones() as usize) {
            return Err(bad(format!("`{}` is not a field of `{op}`", printable(key, 64))));
        }
        if let Some(key) = self.missing {
            return Err(bad(format!("`{op}` needs `{key}`")));
        }
        coherent(&request).map_err(|message| bad(message.into()))?;
        Ok(request)
    }

    fn op(&mut self, op: &str) -> Result<Request> {
        Ok(match op {
            "hello" => Request::Hello(Hello {
                strategy: self.strategy()?,
                cancel_on_disconnect: self.flag("cancel_on_disconnect")?.unwrap_or(true),
                since: self.whole("since", 0, i64::MAX as u64)?,
                heartbeat_ms: self.whole("heartbeat_ms", 50, MAX_TTL_MS)?,
            }),
            "place" => Request::Place(place::read(self)?),
            "amend" => Request::Amend(Amend {
                account: self.name("account")?,
                client_order_id: self.client_order_id()?,
                price: self.positive("price")?,
                qty: self.positive("qty")?,
                trigger_price: self.positive("trigger_price")?,
                ttl_ms: self.whole("ttl_ms", 1, MAX_TTL_MS)?,
            }),
            "cancel" => Request::Cancel(self.order()?),
            "order" => Request::Order(self.order()?),
            "cancel_all" => Request::CancelAll(CancelAll {
                account: self.name("account")?,
                market: self.text("market")?.map(Name::new),
                strategy: self.owner()?,
            }),
            "subscribe" => Request::Subscribe(self.subscription()?),
            "unsubscribe" => Request::Unsubscribe(self.subscription()?),
            "orders" => Request::Orders,
            "markets" => Request::Markets(self.state_query()?),
            "positions" => Request::Positions(StateQuery { strategy: self.strategy()?, ..self.state_query()? }),
            "balances" => Request::Balances(StateQuery::new(&self.name("account")?)),
            "status" => Request::Status,
            "ping" => Request::Ping,
            "halt" => Request::Halt(self.scope()?),
            "resume" => Request::Resume(self.scope()?),
            "reload" => Request::Reload,
            "handover" => Request::Handover(Handover { to: self.text("to")?.map(Name::new) }),
            "inspect" => Request::Inspect(Inspect {
                account: self.name("account")?,
                refresh: self.flag("refresh")?.unwrap_or(false),
            }),
            "set_position" => Request::SetPosition(SetPosition {
                strategy: self.strategy()?.unwrap_or_default(),
                account: self.name("account")?,
                market: self.name("market")?,
                position_index: self.whole("position_index", 0, 2)?.map(|index| index as u8),
                qty: self.need("qty", Self::decimal)?,
                force: self.flag("force")?.unwrap_or(false),
            }),
            "adopt" => Request::Adopt(Adopt {
                strategy: self.strategy()?.unwrap_or_default(),
                account: self.name("account")?,
                market: self.text("market")?.map(Name::new),
                from: self.text("from")?.map(|name| strategy_name(&name)).transpose()?,
                order_id: self.text("order_id")?.map(Name::new),
            }),
            "close_position" => Request::ClosePosition(ClosePosition {
                strategy: self.owner()?.unwrap_or_default(),
                account: self.name("account")?,
                market: self.name("market")?,
                position_index: self.whole("position_index", 0, 2)?.map(|index| index as u8),
                price: self.need("price", Self::positive)?,
            }),
            "request" => Request::Rest(RestCall {
                account: self.name("account")?,
                method: self.text("method")?.map_or("GET".into(), |method| method.to_ascii_uppercase().into()),
                path: self.need("path", Self::text)?.into_owned(),
                query: self.query()?,
                body: self.take("body").map(str::to_owned),
                ttl_ms: self.whole("ttl_ms", 1, MAX_TTL_MS)?,
            }),
            "update_margin" => Request::UpdateMargin(UpdateMargin {
                account: self.name("account")?,
                market: self.name("market")?,
                margin: self.need("margin", Self::positive)?,
            }),
            _ => {
                let message = format!("there is no op `{}`; the ops are {}", printable(op, 64), OPS.join(", "));
                return Err(Error::new(ErrorCode::UnknownOp, message));
            }
        })
    }

    fn order(&mut self) -> Result<OrderRef> {
        Ok(OrderRef {
            account: self.name("account")?,
            client_order_id: self.client_order_id()?,
            strategy: self.owner()?,
        })
    }

    fn strategy(&mut self) -> Result<Option<Name>> {
        self.text("strategy")?.map(|name| strategy_name(&name)).transpose()
    }

    /// A strategy, or the owner of what has none.
    fn owner(&mut self) -> Result<Option<Name>> {
        let read = |name: Cow<'_, str>| if name == UNOWNED.as_str() { Ok(UNOWNED) } else { strategy_name(&name) };
        self.text("strategy")?.map(read).transpose()
    }

    fn scope(&mut self) -> Result<Scope> {
        let account = self.text("account")?.map(Name::new);
        Ok(Scope { account, strategy: self.strategy()?, market: self.text("market")?.map(Name::new) })
    }

    fn subscription(&mut self) -> Result<Subscription> {
        let account = self.name("account")?;
        let channel = self.name("channel")?;
        let market = self.text("market")?.map(Name::new);
        if market.is_none() && !Subscription::is_account_wide(&channel, false) {
            self.missing.get_or_insert("market");
        }
        Ok(Subscription { account, market: market.unwrap_or_default(), channel })
    }

    fn state_query(&mut self) -> Result<StateQuery> {
        Ok(StateQuery { account: self.name("account")?, market: self.text("market")?.map(Name::new), strategy: None })
    }

    /// The member's JSON text. `null` counts as absent.
    fn take(&mut self, key: &str) -> Option<&'a str> {
        if self.taken.trailing_ones() as usize == self.members.len() {
            return None;
        }
        let at = self.members.iter().position(|(name, _)| name == key)?;
        self.taken |= 1 << at;
        Some(self.members[at].1).filter(|value| *value != "null")
    }

    fn need<T: Default>(&mut self, key: &'static str, read: fn(&mut Self, &str) -> Result<Option<T>>) -> Result<T> {
        Ok(read(self, key)?.unwrap_or_else(|| {
            self.missing.get_or_insert(key);
            T::default()
        }))
    }

    fn id(&mut self) -> Result<Option<Id>> {
        match self.take("id") {
            Some(raw) if raw.len() > MAX_ID + 2 || !(raw.starts_with('"') || is_number(raw)) => {
                Err(bad("`id` must be a number or a string of at most 128 bytes".into()))
            }
            raw => Ok(raw.map(|raw| Id(raw.into()))),
        }
    }

    fn text(&mut self, key: &str) -> Result<Option<Cow<'a, str>>> {
        self.take(key).map(|raw| string(raw).ok_or_else(|| wrong(key, "must be a string", raw))).transpose()
    }

    /// A string's content, or a number's digits.
    fn scalar(&mut self, key: &str) -> Result<Option<Cow<'a, str>>> {
        let read = |raw| if is_number(raw) { Some(Cow::Borrowed(raw)) } else { string(raw) };
        self.take(key).map(|raw| read(raw).ok_or_else(|| wrong(key, "must be a string or a number", raw))).transpose()
    }

    fn name(&mut self, key: &'static str) -> Result<Name> {
        self.need(key, Self::text).map(Name::new)
    }

    fn client_order_id(&mut self) -> Result<Name> {
        let id = self.need("client_order_id", Self::scalar)?;
        if id.len() > MAX_ID || id.chars().any(is_hidden) || (id.is_empty() && self.missing.is_none()) {
            return Err(wrong("client_order_id", "must be 1 to 128 bytes without control characters", &id));
        }
        Ok(Name::new(id))
    }

    fn flag(&mut self, key: &str) -> Result<Option<bool>> {
        self.take(key).map(|raw| raw.parse().map_err(|_| wrong(key, "must be true or false", raw))).transpose()
    }

    fn word<T: Copy>(&mut self, key: &str, words: &[(&str, T)]) -> Result<Option<T>> {
        let Some(text) = self.text(key)? else { return Ok(None) };
        match words.iter().find(|(word, _)| word.eq_ignore_ascii_case(text.trim())) {
            Some((_, value)) => Ok(Some(*value)),
            None => {
                let words: Vec<_> = words.iter().map(|(word, _)| *word).collect();
                Err(wrong(key, &format!("must be one of {}", words.join(", ")), &text))
            }
        }
    }

    fn decimal(&mut self, key: &str) -> Result<Option<Decimal>> {
        self.scalar(key)?.map(|text| decimal::exact(&text).map_err(|why| wrong(key, why, &text))).transpose()
    }

    fn positive(&mut self, key: &str) -> Result<Option<Decimal>> {
        match self.decimal(key)? {
            Some(value) if value.is_zero() || value.is_sign_negative() => {
                Err(wrong(key, "must be above zero", &value.to_string()))
            }
            value => Ok(value),
        }
    }

    fn whole(&mut self, key: &str, least: u64, most: u64) -> Result<Option<u64>> {
        let Some(text) = self.scalar(key)? else { return Ok(None) };
        match text.strip_suffix(".0").unwrap_or(&text).parse() {
            Ok(number) if (least..=most).contains(&number) => Ok(Some(number)),
            _ => Err(wrong(key, &format!("must be a whole number from {least} to {most}"), &text)),
        }
    }

    fn query(&mut self) -> Result<BTreeMap<String, String>> {
        let Some(raw) = self.take("query") else { return Ok(BTreeMap::new()) };
        let mut query = Members::new();
        members::read(raw, &mut query)
            .map_err(|_| wrong("query", "must be an object that names each parameter once", raw))?;
        let pairs = query.into_iter().filter(|(_, raw)| *raw != "null").map(|(key, raw)| {
            if raw.starts_with(['[', '{']) {
                return Err(wrong("query", "takes strings, numbers and booleans only", raw));
            }
            Ok((key.into_owned(), string(raw).map_or_else(|| raw.to_owned(), Cow::into_owned)))
        });
        pairs.collect()
    }
}

/// Rules that span several fields.
fn coherent(request: &Request) -> std::result::Result<(), &'static str> {
    match request {
        Request::SetPosition(set) if set.strategy.is_empty() => Err("`set_position` needs `strategy`"),
        Request::Adopt(adopt) if adopt.strategy.is_empty() => Err("`adopt` needs `strategy`"),
        Request::Adopt(adopt) if adopt.from.as_ref() == Some(&adopt.strategy) => {
            Err("`from` and `strategy` name the same strategy")
        }
        Request::Adopt(Adopt { from: Some(_), order_id: Some(_), .. }) => {
            Err("`order_id` names an order that nobody owns, so it does not go with `from`")
        }
        Request::ClosePosition(close) if close.strategy.is_empty() => Err("`close_position` needs `strategy`"),
        Request::Hello(Hello { strategy: None, since: Some(_), .. }) => Err("`since` needs `strategy`"),
        Request::Amend(Amend { price: None, qty: None, trigger_price: None, .. }) => {
            Err("`amend` needs `price`, `qty` or `trigger_price`")
        }
        Request::Place(place) => check_place(place, SizedByValue::Buys),
        _ => Ok(()),
    }
}

fn strategy_name(name: &str) -> Result<Name> {
    if is_name(name) {
        Ok(name.into())
    } else {
        Err(wrong("strategy", "must be 1 to 64 letters, digits or any of - _ . : @", name))
    }
}

fn wrong(key: &str, why: &str, value: &str) -> Error {
    bad(format!("`{key}` {why}: got `{}`", printable(value, 64)))
}

fn is_number(raw: &str) -> bool {
    raw.starts_with(|c: char| c == '-' || c.is_ascii_digit())
}

fn string(raw: &str) -> Option<Cow<'_, str>> {
    let inner = raw.strip_prefix('"')?.strip_suffix('"')?;
    if inner.bytes().any(|byte| byte == b'\\') {
        serde_json::from_str(raw).ok().map(Cow::Owned)
    } else {
        Some(Cow::Borrowed(inner))
    }
}

/// How deep well-formed JSON nests.
fn depth(json: &str) -> usize {
    let mut level = 0_usize;
    let mut deepest = 0;
    let mut quoted = false;
    let mut escaped = false;
    for byte in json.bytes() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => quoted = !quoted,
            b'[' | b'{' if !quoted => level += 1,
            b']' | b'}' if !quoted => level = level.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(level);
    }
    deepest
}
