//! A watch on some of etcd's keys, which ends with its first news.

use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::task::spawn_local;
use url::{Position, Url};

use super::etcd::{Revision, number};
use crate::net::{Connector, Origin};

/// Only a message with keys in it is longer, and those need not be read.
const LONGEST_NOTICE: usize = 16 << 10;

/// Its connection ends when it is dropped.
pub(super) struct Watch {
    body: Incoming,
    unread: Vec<u8>,
}

pub(super) enum Watched {
    Written,
    /// The history begins only at this revision.
    Compacted(Revision),
}

enum Message {
    Created,
    News(Watched),
}

impl Watch {
    /// Returns once etcd has said that it is watching.
    pub async fn open(connector: &Connector, endpoint: &str, request: Value) -> Result<Watch, String> {
        let url = Url::parse(&format!("{endpoint}/v3/watch")).map_err(|error| error.to_string())?;
        let stream = connector.open(&Origin::of(&url).ok_or("the URL has no host")?).await?;
        let (mut sender, driver) = http1::handshake(TokioIo::new(stream)).await.map_err(|error| error.to_string())?;
        spawn_local(driver);
        let request = hyper::Request::post(url.path())
            .header("host", &url[Position::BeforeHost..Position::AfterPort])
            .header("grpc-metadata-hasleader", "true")
            .body(request.to_string())
            .map_err(|error| error.to_string())?;
        let response = sender.send_request(request).await.map_err(|error| error.to_string())?;
        let mut watch = Watch { body: response.into_body(), unread: Vec::new() };
        match watch.next().await? {
            Message::Created => Ok(watch),
            Message::News(_) => Err("etcd has not begun the watch".into()),
        }
    }

    pub async fn first_news(mut self) -> Result<Watched, String> {
        loop {
            if let Message::News(news) = self.next().await? {
                return Ok(news);
            }
        }
    }

    async fn next(&mut self) -> Result<Message, String> {
        loop {
            if let Some(end) = self.unread.iter().position(|byte| *byte == b'\n') {
                let line: Vec<u8> = self.unread.drain(..=end).collect();
                return read(&line);
            }
            if self.unread.len() > LONGEST_NOTICE {
                return Ok(Message::News(Watched::Written));
            }
            let frame = self.body.frame().await.ok_or("etcd has ended the watch")?;
            self.unread.extend(frame.map_err(|error| error.to_string())?.into_data().unwrap_or_default());
        }
    }
}

fn read(line: &[u8]) -> Result<Message, String> {
    let message: Value = serde_json::from_slice(line).unwrap_or_default();
    let result = &message["result"];
    let compacted = number(&result["compact_revision"]);
    if result["events"].as_array().is_some_and(|events| !events.is_empty()) {
        Ok(Message::News(Watched::Written))
    } else if compacted > 0 {
        Ok(Message::News(Watched::Compacted(compacted)))
    } else if result["created"] == true && result["canceled"] != true {
        Ok(Message::Created)
    } else {
        Err("etcd has refused the watch".into())
    }
}
