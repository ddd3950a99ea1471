//! One WebSocket connection.
//!
//! The handshake goes through the HTTP client: it reads a refusal's whole body, where a ban's deadline is, and does not
//! insist that the server echo a subprotocol.

use futures::{SinkExt, StreamExt};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::{client::generate_key, derive_accept_key};
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};

use super::Events;
use super::http::{self, Http};
use crate::time::secs;
use crate::wire::{HttpRequest, HttpResponse, NetEvent, SocketId};

const MAX_MESSAGE: usize = 4 << 20;

type Stream = WebSocketStream<reqwest::Upgraded>;

pub(super) async fn run(
    client: Http,
    request: HttpRequest,
    mut outgoing: mpsc::Receiver<String>,
    (account, id): (usize, SocketId),
    events: Events,
) {
    let last = match timeout(http::TIMEOUT, dial(&client, request)).await {
        Ok(Ok(Ok(stream))) => {
            let _ = events.send((account, NetEvent::Opened(id))).await;
            let (mut sink, mut source) = stream.split();
            let write = async {
                while let Some(text) = outgoing.recv().await {
                    let burst = async {
                        sink.feed(Message::text(text)).await?;
                        while let Ok(text) = outgoing.try_recv() {
                            sink.feed(Message::text(text)).await?;
                        }
                        sink.flush().await
                    };
                    // An order that cannot leave must not go out later, stale.
                    timeout(secs(5), burst).await.map_err(|_| Error::Io(std::io::ErrorKind::TimedOut.into()))??;
                }
                let _ = timeout(secs(1), sink.close()).await;
                Ok("closed by the gateway".to_owned())
            };
            let read = async {
                while let Some(message) = source.next().await {
                    match message? {
                        Message::Text(text) => {
                            drop(events.send((account, NetEvent::Frame(id, text.as_str().to_owned()))).await)
                        }
                        Message::Close(Some(frame)) => {
                            return Ok(format!("closed by the venue: {} {}", frame.code, frame.reason));
                        }
                        _ => {}
                    }
                }
                Ok("closed by the venue".to_owned())
            };
            let ended: Result<String, Error> = tokio::select! { biased; ended = write => ended, ended = read => ended };
            NetEvent::Closed(id, ended.unwrap_or_else(|error| error.to_string()))
        }
        Ok(Ok(Err(response))) => NetEvent::Refused(id, response),
        Ok(Err(why)) => NetEvent::Closed(id, why),
        Err(_) => NetEvent::Closed(id, "no handshake in 10 s".into()),
    };
    let _ = events.send((account, last)).await;
}

async fn dial(client: &Http, mut request: HttpRequest) -> Result<Result<Stream, HttpResponse>, String> {
    request.url = request.url.replacen("ws", "http", 1);
    let key = generate_key();
    let request = request
        .header("connection", "Upgrade")
        .header("upgrade", "websocket")
        .header("sec-websocket-version", "13")
        .header("sec-websocket-key", &key);
    let response = client.send(request).await?;
    if response.status() != 101 {
        return http::read(response).await.map(Err);
    }
    if response.headers().get("sec-websocket-accept").is_none_or(|accept| *accept != derive_accept_key(key.as_bytes()))
    {
        return Err("the server's handshake is not a WebSocket's".into());
    }
    // tungstenite zeroes its whole read buffer before each read, and the default is 128 KiB.
    let config = WebSocketConfig::default()
        .read_buffer_size(8192)
        .max_message_size(Some(MAX_MESSAGE))
        .max_frame_size(Some(MAX_MESSAGE));
    let upgraded = response.upgrade().await.map_err(http::describe)?;
    Ok(Ok(WebSocketStream::from_raw_socket(upgraded, Role::Client, Some(config)).await))
}
