//! Moves one socket's frames between the network and its session.

use std::pin::pin;
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use ordergate_base::time::secs;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};

use crate::sockets::Session;

const MAX_MESSAGE: usize = 64 << 10;
const AUTH_WAIT: Duration = secs(30);
/// A socket on which nothing comes for so long is closed.
const SILENCE: Duration = secs(600);
const WRITE_WAIT: Duration = secs(30);

pub(super) async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    mut session: Session,
    ended: impl Future<Output = ()>,
) {
    let config = WebSocketConfig::default().read_buffer_size(8 << 10);
    let config = config.max_message_size(Some(MAX_MESSAGE)).max_frame_size(Some(MAX_MESSAGE));
    let (mut sink, mut frames) = WebSocketStream::from_raw_socket(stream, Role::Server, Some(config)).await.split();
    let outbox = session.outbox();
    let opened = Instant::now();
    let read = async {
        let mut ended = pin!(ended);
        let why = loop {
            let awaits_auth = session.awaits_auth();
            let frame = tokio::select! {
                frame = frames.next() => frame,
                () = &mut ended => break "the gateway is stopping",
                () = session.until_revoked() => break "the key is no longer valid",
                () = sleep_until(opened + AUTH_WAIT), if awaits_auth => break "no `auth` came within 30 s",
                () = sleep_until(Instant::now() + SILENCE) => break "nothing came for 10 minutes",
            };
            match frame {
                Some(Ok(Message::Text(text))) => session.on_text(&text).await,
                Some(Ok(Message::Ping(_) | Message::Pong(_))) => {}
                Some(Err(Error::Capacity(_))) => break "a message is over 64 KiB",
                Some(Ok(Message::Binary(_) | Message::Frame(_))) => break "messages must be text",
                Some(Ok(Message::Close(_)) | Err(_)) | None => break "goodbye",
            }
        };
        // Its queued orders go at once, not when the last frame has been written.
        drop(session);
        outbox.close(why);
        std::future::pending().await
    };
    let write = async {
        loop {
            match outbox.next().await {
                Ok(text) => timeout(WRITE_WAIT, sink.send(Message::Text(text))).await.ok()?.ok()?,
                Err(why) => {
                    let farewell = Message::Close(Some(CloseFrame { code: CloseCode::Away, reason: why.into() }));
                    // If the bot has closed first, this only writes the reply.
                    let _ = timeout(secs(1), sink.send(farewell)).await;
                    return timeout(secs(1), sink.close()).await.ok()?.ok();
                }
            }
        }
    };
    tokio::select! { biased; () = read => {}, _ = write => {} }
}
