//! The frames of the private stream, and the topics in which the bots get their rows.

use std::borrow::Cow;

use ordergate_base::json::object::{Object, quote};
use ordergate_native::positions::PositionRow;
use ordergate_native::{Account, Caller};

use crate::Category;
use crate::native::{Api, positions, records, wallet};

const FAST: &str = "execution.fast";
/// The fields of an execution that its row in [`FAST`] has.
const FAST_FIELDS: [&str; 11] = [
    "category",
    "symbol",
    "execId",
    "execPrice",
    "execQty",
    "orderId",
    "isMaker",
    "orderLinkId",
    "side",
    "execTime",
    "seq",
];

/// What a bot has subscribed to: a kind of row, of one category or of all.
pub(super) struct Topic<'a> {
    kind: &'a str,
    category: Option<Category>,
}

impl Topic<'_> {
    pub fn parse(name: &str) -> Option<Topic<'_>> {
        let (kind, category) = match name.rsplit_once('.').map(|(kind, last)| (kind, Category::parse(last))) {
            Some((kind, Some(category))) => (kind, Some(category)),
            _ => (name, None),
        };
        let exists = match kind {
            "order" | "execution" | FAST | "position" => true,
            "wallet" | "greeks" => category.is_none(),
            _ => false,
        };
        exists.then_some(Topic { kind, category })
    }

    /// Whether its rows come from this topic of the gateway's own connection.
    fn is_made_from(&self, kind: &str) -> bool {
        kind == if self.kind == FAST { "execution" } else { self.kind }
    }

    /// The row as this topic shows it, if at all.
    fn row<'a>(&self, text: &'a str) -> Option<Cow<'a, str>> {
        if self.category.is_some_and(|category| Object::parse(text).text("category") != category.name()) {
            return None;
        }
        if self.kind == FAST { as_fast(&Object::parse(text)).map(Cow::Owned) } else { Some(text.into()) }
    }
}

fn as_fast(row: &Object<'_>) -> Option<String> {
    let member = |field: &str| {
        // Bybit leaves out a maker's id in this topic.
        let is_blank = field == "orderLinkId" && row.flag("isMaker") == Some(true);
        Some(format!(r#""{field}":{}"#, if is_blank { "\"\"" } else { row.raw(field)? }))
    };
    let members: Vec<_> = FAST_FIELDS.into_iter().filter_map(member).collect();
    (row.text("execType") == "Trade").then(|| format!("{{{}}}", members.join(",")))
}

struct Frame<'a> {
    topic: Cow<'a, str>,
    rows: Vec<&'a str>,
    /// The id and the time are JSON.
    id: &'a str,
    time: &'a str,
}

impl<'a> Frame<'a> {
    fn parse(text: &'a str) -> Frame<'a> {
        let frame = Object::parse(text);
        let id = frame.raw("id").unwrap_or("\"\"");
        let time = frame.raw("creationTime").unwrap_or("0");
        Frame { topic: frame.text("topic"), rows: frame.array("data").unwrap_or_default(), id, time }
    }

    fn write(&self, topic: &str, rows: &[Cow<'_, str>]) -> String {
        let id = if topic.starts_with(FAST) { String::new() } else { format!(r#""id":{},"#, self.id) };
        format!(r#"{{{id}"topic":{},"creationTime":{},"data":[{}]}}"#, quote(topic), self.time, rows.join(","))
    }
}

pub fn on_frame(api: &Api, account: &Account, text: &str) {
    let frame = Frame::parse(text);
    match &*frame.topic {
        "position" => {
            for row in &frame.rows {
                positions::on_streamed(account, row);
            }
        }
        "order" | "execution" => send_records(account, &frame),
        "wallet" => {
            for row in &frame.rows {
                api.wallet.borrow_mut().on_streamed(row);
            }
            send(account, &frame, |bot| frame.rows.iter().map(|row| wallet::row_for(account, bot, row)).collect());
        }
        _ => send(account, &frame, |_| frame.rows.iter().map(|row| Cow::Borrowed(*row)).collect()),
    }
}

pub fn send_position(account: &Account, row: &PositionRow, now_ms: u64) {
    let id = format!(r#""position-{:016x}""#, fastrand::u64(..));
    let time = now_ms.to_string();
    let frame = Frame { topic: "position".into(), rows: Vec::new(), id: &id, time: &time };
    let row = positions::as_streamed(row);
    send(account, &frame, |bot| vec![positions::row_for(account, bot, &row).into()]);
}

/// Each bot gets the rows of its own orders, and its part of what nobody owns.
fn send_records(account: &Account, frame: &Frame<'_>) {
    let mut routed = Vec::new();
    for text in &frame.rows {
        let row = Object::parse(text);
        let Some(category) = Category::parse(&row.text("category")) else { continue };
        let record = records::read(category, &row, text);
        let frame_of_row = || frame.write(&frame.topic, &[Cow::Borrowed(text)]);
        if let Some(audience) = account.stream.on_record(account, &record, frame_of_row) {
            routed.push((record, audience));
        }
    }
    send(account, frame, |bot| {
        let rows = routed.iter().filter_map(|(record, audience)| {
            let view = audience.view_for(account, bot, record)?;
            records::shown(record.text, view)
        });
        rows.map(Cow::Owned).collect()
    });
}

/// Sends each subscriber the frame with the rows that are its bot's.
fn send<'a>(account: &Account, frame: &Frame<'_>, rows_for: impl Fn(&Caller) -> Vec<Cow<'a, str>>) {
    account.stream.for_each_subscriber(|subscriber| {
        for name in subscriber.topics.borrow().iter() {
            let Some(topic) = Topic::parse(name).filter(|topic| topic.is_made_from(&frame.topic)) else { continue };
            let rows = rows_for(&subscriber.bot);
            let rows: Vec<_> = rows.iter().filter_map(|row| topic.row(row)).collect();
            if !rows.is_empty() {
                subscriber.outbox.push(frame.write(name, &rows).into());
            }
        }
    });
}
