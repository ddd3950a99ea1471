//! The port of `/metrics` and `/health`: a few connections at once, each for one request.

use std::convert::Infallible;
use std::io::Write;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use ordergate_base::time::{ms, secs};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

const MAX_CONNECTIONS: usize = 32;
/// For the request and its response together.
const PATIENCE: Duration = secs(5);
const FULL: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 21\r\n\r\ntoo many connections\n";

pub(super) async fn serve(
    listener: TcpListener,
    respond: impl AsyncFn(hyper::Request<Incoming>) -> Response + 'static,
) {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let respond = Rc::new(respond);
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!("the metrics' port cannot accept a connection: {error}");
                sleep(ms(250)).await;
                continue;
            }
        };
        let Ok(place) = room.clone().try_acquire_owned() else {
            let _ = stream.into_std().and_then(|mut stream| stream.write(FULL));
            continue;
        };
        let respond = respond.clone();
        spawn_local(async move {
            let service = service_fn(|request| async { Ok::<_, Infallible>(respond(request).await) });
            let mut http = http1::Builder::new();
            http.keep_alive(false).header_read_timeout(None);
            let _ = timeout(PATIENCE, http.serve_connection(TokioIo::new(stream), service)).await;
            drop(place);
        });
    }
}
