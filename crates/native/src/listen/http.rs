//! HTTP: the limits on a request, the check on its origin, and the way to a socket.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::header::{CONNECTION, CONTENT_TYPE, HOST, ORIGIN, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, UPGRADE};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{HeaderMap, StatusCode};
use hyper_util::rt::TokioIo;
use ordergate_base::time::secs;
use ordergate_protocol::Error;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::spawn_local;
use tokio::time::{Instant, timeout};
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use super::purpose::Purpose;
use super::{Connection, Port, Stage, websocket};
use crate::dialect::NewDialect;
use crate::http::{self, header};
use crate::layer::Clock;
use crate::refusal::Refusal;
use crate::sockets::Session;

/// Of the request line and the headers together. Beyond the second figure a head is not even read.
const MAX_HEAD: usize = 8 << 10;
const MAX_READ_HEAD: usize = 64 << 10;
const MAX_BODY: usize = 64 << 10;
const BODY_WAIT: Duration = secs(5);

type Request = hyper::Request<Incoming>;
type Response = hyper::Response<Full<Bytes>>;

/// hyper drops a request's future when its connection closes, which is how a handler learns that its caller has gone.
pub(super) async fn serve(connection: &Rc<Connection>, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
    let service = service_fn(|request| {
        let connection = connection.clone();
        async move {
            let response = respond(&connection, request).await;
            Ok::<_, Infallible>(response.unwrap_or_else(|(status, refusal)| refuse(&connection, status, refusal)))
        }
    });
    let mut http = http1::Builder::new();
    http.max_buf_size(MAX_READ_HEAD).header_read_timeout(None);
    let mut served = pin!(http.serve_connection(TokioIo::new(stream), service).with_upgrades());
    tokio::select! { biased; _ = served.as_mut() => return, () = connection.until_dismissed() => {} }
    served.as_mut().graceful_shutdown();
    let _ = served.await;
}

/// Answers a connection's first request with the error, where there is no layer to serve it.
pub async fn refuse_all(stream: impl AsyncRead + AsyncWrite + Unpin, dialect: NewDialect, error: Error) {
    let dialect = dialect();
    let refusal = Refusal::of_engine(error, &*dialect);
    let service = service_fn(|request: Request| async {
        // Closing with the body unread would reset the connection.
        let _ = Limited::new(request.into_body(), MAX_BODY).collect().await;
        Ok::<_, Infallible>(json(StatusCode::OK, dialect.refuse(refusal.clone(), Clock::Host.now_ms()), true))
    });
    let mut http = http1::Builder::new();
    let _ = http
        .max_buf_size(MAX_READ_HEAD)
        .header_read_timeout(None)
        .serve_connection(TokioIo::new(stream), service)
        .await;
}

async fn respond(connection: &Rc<Connection>, request: Request) -> Result<Response, (StatusCode, Refusal)> {
    connection.last_request.set(Some(Instant::now()));
    let headers = request.headers();
    let target = request.uri().path_and_query().map_or("", |target| target.as_str());
    let header_bytes: usize = headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    if target.len() + header_bytes > MAX_HEAD {
        return Err((
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            Refusal::invalid("the URL and headers are over 8 KiB"),
        ));
    }
    let is_upgrade = header(headers, UPGRADE.as_str()).eq_ignore_ascii_case("websocket");
    if headers.contains_key(ORIGIN) && !(is_upgrade && is_own_origin(headers, connection.has_tls)) {
        return Err((StatusCode::FORBIDDEN, Refusal::forbidden("a request with an `Origin` may be a web page's")));
    }
    if is_upgrade {
        return upgrade(connection, request);
    }
    let (head, body) = request.into_parts();
    let body = match timeout(BODY_WAIT, Limited::new(body, MAX_BODY).collect()).await {
        Ok(Ok(body)) => body.to_bytes(),
        Ok(Err(_)) => {
            return Err((StatusCode::PAYLOAD_TOO_LARGE, Refusal::invalid("the body is over 64 KiB, or broken")));
        }
        Err(_) => return Err((StatusCode::REQUEST_TIMEOUT, Refusal::invalid("the body did not come within 5 s"))),
    };
    let request = http::Request {
        method: head.method.to_string(),
        path: head.uri.path().to_owned(),
        query: head.uri.query().unwrap_or_default().to_owned(),
        body,
        headers: head.headers,
    };
    answer(connection, request).await.ok_or_else(|| (StatusCode::OK, port_is_full()))
}

/// `None` if the port has no room for it.
async fn answer(connection: &Connection, request: http::Request) -> Option<Response> {
    let Port { layer, account, room, .. } = &*connection.port;
    let purpose = account.dialect.purpose(&request);
    let response = account.dialect.serve(layer, account, request);
    let response = match room.begin(&connection.place, purpose) {
        Some(_busy) => response.await,
        // What a subscription can answer at once takes no room.
        None if purpose == Purpose::PublicRead => response.now_or_never()?,
        None => return None,
    };
    let closes = connection.port.is_stopping() || (purpose.is_reading() && room.is_crowded());
    Some(json(StatusCode::OK, response, closes))
}

fn port_is_full() -> Refusal {
    Refusal::later("too many of the port's connections are busy, and the rest are kept for cancels and exits")
}

/// Python's websocket-client names the server itself as its origin. No web page can, since this port serves none. A
/// page could under a name that it points here, so without TLS to prove the name it has to be an address or localhost.
fn is_own_origin(headers: &HeaderMap, has_tls: bool) -> bool {
    let host = header(headers, HOST.as_str());
    let name = host.rsplit_once(':').map_or(host, |(name, _)| name).trim_matches(['[', ']']);
    let own = format!("{}://{host}", if has_tls { "https" } else { "http" });
    headers.get_all(ORIGIN).iter().all(|origin| *origin == own)
        && (has_tls || name == "localhost" || name.parse::<IpAddr>().is_ok())
}

fn upgrade(connection: &Rc<Connection>, request: Request) -> Result<Response, (StatusCode, Refusal)> {
    let Port { layer, account, room, .. } = &*connection.port;
    let session =
        Session::open(layer, account, request.uri().path()).map_err(|refusal| (StatusCode::NOT_FOUND, refusal))?;
    let Some(accept) = request.headers().get(SEC_WEBSOCKET_KEY).map(|key| derive_accept_key(key.as_bytes())) else {
        return Err((StatusCode::BAD_REQUEST, Refusal::invalid("`Sec-WebSocket-Key` is missing")));
    };
    let Some(busy) = room.begin(&connection.place, session.purpose()) else {
        return Err((StatusCode::TOO_MANY_REQUESTS, port_is_full()));
    };
    let connection = connection.clone();
    spawn_local(async move {
        if let Ok(stream) = hyper::upgrade::on(request).await {
            websocket::serve(TokioIo::new(stream), session, connection.port.until(Stage::Ended)).await;
        }
        drop((busy, connection));
    });
    let response = hyper::Response::builder().status(StatusCode::SWITCHING_PROTOCOLS).header(UPGRADE, "websocket");
    let response = response.header(CONNECTION, "Upgrade").header(SEC_WEBSOCKET_ACCEPT, accept);
    Ok(response.body(Full::default()).unwrap_or_default())
}

fn refuse(connection: &Connection, status: StatusCode, refusal: Refusal) -> Response {
    let Port { layer, account, .. } = &*connection.port;
    json(status, account.dialect.refuse(refusal, layer.now_ms()), true)
}

fn json(status: StatusCode, http::Response { headers, body }: http::Response, closes: bool) -> Response {
    let mut response =
        hyper::Response::builder().status(status).header(CONTENT_TYPE, "application/json; charset=utf-8");
    for (name, value) in headers {
        response = response.header(name, value);
    }
    if closes {
        response = response.header(CONNECTION, "close");
    }
    response.body(Full::new(body)).unwrap_or_default()
}
