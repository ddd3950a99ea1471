//! One HTTP/1.1 call, with no redirect. A request that may have been written is never sent again.

use std::rc::Rc;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::header::HeaderValue;
use ordergate_venue::wire::{HttpRequest, HttpResponse, NetEvent, Unsent, WireId};
use tokio::time::{Instant, timeout_at};
use url::{Position, Url};

use super::TIMEOUT;
use super::connect::Origin;
use super::pool::Pool;

const MAX_BODY: usize = 4 << 20;

pub(super) fn prepare(request: HttpRequest) -> Result<(Origin, hyper::Request<String>), String> {
    let url = Url::parse(&request.url).map_err(|error| format!("the URL is bad: {error}"))?;
    let mut builder = hyper::Request::builder()
        .method(request.method.as_str())
        .uri(&url[Position::BeforePath..Position::AfterQuery])
        .header("host", &url[Position::BeforeHost..Position::AfterPort])
        .header("user-agent", concat!("ordergate/", env!("CARGO_PKG_VERSION")))
        .header("accept", "*/*");
    for (name, value) in request.headers {
        let mut value =
            HeaderValue::try_from(value).map_err(|_| format!("the header {name} holds an illegal character"))?;
        value.set_sensitive(true);
        builder = builder.header(name, value);
    }
    let body = request.body.unwrap_or_default();
    if body.is_empty() && request.method == "POST" {
        builder = builder.header("content-length", "0");
    }
    Ok((Origin::of(&url).ok_or("the URL has no host")?, builder.body(body).map_err(|error| error.to_string())?))
}

/// The request is not written after `send_by`.
pub(super) async fn call(pool: Rc<Pool>, id: WireId, request: HttpRequest, send_by: Option<Instant>) -> NetEvent {
    let end = Instant::now() + TIMEOUT;
    let (origin, mut request) = match prepare(request) {
        Ok(prepared) => prepared,
        Err(why) => return NetEvent::Unsent(id, Unsent::Unreachable(why)),
    };
    let write_by = send_by.map_or(end, |deadline| deadline.min(end));
    loop {
        let mut connection = match timeout_at(write_by, pool.take(&origin)).await {
            Ok(Ok(connection)) if Instant::now() <= write_by => connection,
            Ok(Err(why)) => return NetEvent::Unsent(id, Unsent::Unreachable(why)),
            _ if write_by == end => {
                return NetEvent::Unsent(id, Unsent::Unreachable(format!("no connection to {origin} in 10 s")));
            }
            _ => return NetEvent::Unsent(id, Unsent::Late(format!("it waited for a connection to {origin}"))),
        };
        let response = match timeout_at(end, connection.sender.try_send_request(request)).await {
            Ok(Ok(response)) => timeout_at(end, read(&origin, response)).await,
            Ok(Err(mut error)) => match error.take_message() {
                // The venue had closed a kept connection, and nothing was written.
                Some(unwritten) if connection.is_kept() => {
                    request = unwritten;
                    continue;
                }
                Some(_) => return NetEvent::Unsent(id, Unsent::Unreachable(describe(&origin, error.into_error()))),
                None => Ok(Err(describe(&origin, error.into_error()))),
            },
            Err(elapsed) => Err(elapsed),
        };
        let response = response.unwrap_or_else(|_| Err(format!("no response from {origin} in 10 s")));
        if response.is_ok() {
            pool.give_back(origin, connection);
        }
        return NetEvent::Response(id, response);
    }
}

pub(super) async fn read(origin: &Origin, response: hyper::Response<Incoming>) -> Result<HttpResponse, String> {
    let (head, mut incoming) = response.into_parts();
    let headers = head
        .headers
        .iter()
        .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned()))
        .collect();
    let mut body = Vec::new();
    while let Some(frame) = incoming.frame().await {
        let chunk = frame.map_err(|error| describe(origin, error))?.into_data().unwrap_or_default();
        if body.len() + chunk.len() > MAX_BODY {
            return Err(format!("the response from {origin} is larger than 4 MiB"));
        }
        body.extend_from_slice(&chunk);
    }
    let body = String::from_utf8_lossy(&body).into_owned();
    Ok(HttpResponse { host: origin.to_string(), status: head.status.as_u16(), headers, body })
}

pub(super) fn describe(origin: &Origin, error: hyper::Error) -> String {
    format!("{origin}: {}", anyhow::Error::from(error).root_cause())
}
