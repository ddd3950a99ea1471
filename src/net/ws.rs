//! One WebSocket connection.
//!
//! The handshake is an HTTP call of our own: it reads a refusal's whole body, where a ban's deadline is, and does not
//! insist that the server echo a subprotocol.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use ordergate_base::time::secs;
use ordergate_venue::wire::{HttpRequest, HttpResponse, NetEvent, SocketId};
use tokio::time::{Instant, Sleep, sleep, timeout, timeout_at};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message, Utf8Bytes};

use super::pool::Pool;
use super::{TIMEOUT, http};

const MAX_MESSAGE: usize = 4 << 20;
/// Frames that may wait for one socket. The budgets keep a live one far below this.
const MAX_QUEUED: usize = 8192;
/// An order that cannot leave within this time must not go out later, stale.
const STALL: Duration = secs(5);

pub(super) type Stream = WebSocketStream<TokioIo<Upgraded>>;

pub(super) struct Socket {
    stream: Stream,
    waker: Waker,
    queued: VecDeque<String>,
    /// Runs while the venue does not take all that is written.
    stall: Option<Pin<Box<Sleep>>>,
    /// Why nothing more is written. The next poll reports it.
    failure: Option<String>,
}

impl Socket {
    pub fn new(stream: Stream, waker: Waker) -> Socket {
        Socket { stream, waker, queued: VecDeque::new(), stall: None, failure: None }
    }

    pub fn queue(&mut self, text: String) {
        if self.queued.len() < MAX_QUEUED {
            self.queued.push_back(text);
        } else {
            self.fail("the venue does not take what is sent".into());
        }
    }

    pub fn is_stalled(&self) -> bool {
        self.stall.is_some()
    }

    fn fail(&mut self, why: String) {
        self.failure.get_or_insert(why);
        self.waker.wake_by_ref();
    }

    /// Writes what the connection takes now.
    pub fn write(&mut self) {
        let cx = &mut Context::from_waker(&self.waker);
        if self.failure.is_some() || self.stall.as_mut().is_some_and(|stall| stall.as_mut().poll(cx).is_ready()) {
            return self.fail("the venue has taken nothing for 5 s".into());
        }
        let mut write = || -> Poll<Result<(), Error>> {
            while !self.queued.is_empty() {
                ready!(self.stream.poll_ready_unpin(cx))?;
                self.queued.pop_front().map(|text| self.stream.start_send_unpin(Message::text(text))).transpose()?;
            }
            self.stream.poll_flush_unpin(cx)
        };
        match write() {
            Poll::Ready(Ok(())) => self.stall = None,
            Poll::Ready(Err(error)) => self.fail(error.to_string()),
            Poll::Pending => {
                // Polling the timer is what has it wake this socket.
                let timer = self.stall.get_or_insert_with(|| Box::pin(sleep(STALL)));
                let _ = timer.as_mut().poll(cx);
            }
        }
    }

    /// Reads up to `most` frames. The error says why the connection is over.
    pub fn poll(&mut self, most: usize, mut frame: impl FnMut(Utf8Bytes)) -> Result<(), String> {
        if self.is_stalled() {
            self.write();
        }
        // Reading would also write what is left in the buffer.
        self.failure.take().map_or(Ok(()), Err)?;
        for _ in 0..most {
            let Poll::Ready(message) = self.stream.poll_next_unpin(&mut Context::from_waker(&self.waker)) else {
                return Ok(());
            };
            match message.ok_or("closed by the venue")?.map_err(|error| error.to_string())? {
                Message::Text(text) => frame(text),
                Message::Close(Some(close)) => {
                    return Err(format!("closed by the venue: {} {}", close.code, close.reason));
                }
                _ => {}
            }
        }
        self.waker.wake_by_ref();
        Ok(())
    }

    /// Sends what is queued, and says goodbye, unless the connection is stalled.
    pub async fn close(mut self: Box<Socket>) {
        self.write();
        if !self.is_stalled() && self.failure.is_none() {
            let _ = timeout(secs(1), SinkExt::close(&mut self.stream)).await;
        }
    }
}

/// The error is the event that ends the socket.
pub(super) async fn dial(pool: &Pool, id: SocketId, request: HttpRequest) -> Result<Stream, NetEvent> {
    match handshake(pool, request).await {
        Ok(result) => result.map_err(|response| NetEvent::Refused(id, response)),
        Err(why) => Err(NetEvent::Closed(id, why)),
    }
}

async fn handshake(pool: &Pool, request: HttpRequest) -> Result<Result<Stream, HttpResponse>, String> {
    let key = generate_key();
    let end = Instant::now() + TIMEOUT;
    let request = request
        .header("connection", "Upgrade")
        .header("upgrade", "websocket")
        .header("sec-websocket-version", "13")
        .header("sec-websocket-key", &key);
    let (origin, request) = http::prepare(request)?;
    let late = |_| format!("no handshake with {origin} in 10 s");
    let failed = |error| http::describe(&origin, error);
    let mut connection = pool.open(&origin).await?;
    let response = timeout_at(end, connection.sender.send_request(request)).await.map_err(late)?.map_err(failed)?;
    if response.status() != 101 {
        return timeout_at(end, http::read(&origin, response)).await.map_err(late)?.map(Err);
    }
    if response.headers().get("sec-websocket-accept").is_none_or(|accept| *accept != derive_accept_key(key.as_bytes()))
    {
        return Err(format!("the handshake of {origin} is not a WebSocket's"));
    }
    // tungstenite zeroes its whole read buffer before each read, and the default is 128 KiB.
    let config = WebSocketConfig::default()
        .read_buffer_size(8192)
        .max_message_size(Some(MAX_MESSAGE))
        .max_frame_size(Some(MAX_MESSAGE));
    let upgraded = TokioIo::new(hyper::upgrade::on(response).await.map_err(failed)?);
    Ok(Ok(WebSocketStream::from_raw_socket(upgraded, Role::Client, Some(config)).await))
}
