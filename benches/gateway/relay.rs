//! The floor: a relay between a Unix socket and WebSockets that parses nothing, on the gateway's libraries.
//! Each line goes to the first WebSocket, and every frame of any goes to all clients.

use std::cell::RefCell;
use std::rc::Rc;

use futures::{FutureExt, SinkExt, StreamExt};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::{TcpStream, UnixListener};
use tokio::task::spawn_local;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;

pub async fn dial(url: &str) -> WebSocketStream<TcpStream> {
    let stream = TcpStream::connect(url.split('/').nth(2).unwrap()).await.unwrap();
    stream.set_nodelay(true).unwrap();
    let config = WebSocketConfig::default().read_buffer_size(8192);
    tokio_tungstenite::client_async_with_config(url, stream, Some(config)).await.unwrap().0
}

pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}

pub fn serve(socket: &str, urls: &[String]) {
    tokio::task::LocalSet::new().block_on(&runtime(), async {
        let (clients, mut sinks) =
            (Rc::new(RefCell::new(Vec::<Rc<tokio::net::unix::OwnedWriteHalf>>::new())), Vec::new());
        for url in urls {
            let ((sink, mut source), clients) = (dial(url).await.split(), clients.clone());
            sinks.push(Rc::new(tokio::sync::Mutex::new(sink)));
            spawn_local(async move {
                let mut bytes = Vec::new();
                while let Some(Ok(mut message)) = source.next().await {
                    // Frames that came together leave together.
                    loop {
                        bytes.extend_from_slice(&message.into_data());
                        bytes.push(b'\n');
                        let Some(Some(Ok(next))) = source.next().now_or_never() else { break };
                        message = next;
                    }
                    let clients = clients.borrow().clone();
                    for client in clients {
                        let mut rest = &bytes[..];
                        while !rest.is_empty() && client.writable().await.is_ok() {
                            match client.try_write(rest) {
                                Ok(count) => rest = &rest[count..],
                                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {}
                                Err(_) => break,
                            }
                        }
                    }
                    bytes.clear();
                }
            });
        }
        let listener = UnixListener::bind(socket).unwrap();
        while let Ok((stream, _)) = listener.accept().await {
            let ((lines, client), sink) = (stream.into_split(), sinks[0].clone());
            clients.borrow_mut().push(Rc::new(client));
            spawn_local(async move {
                let mut lines = BufReader::new(lines).lines();
                while let Ok(Some(line)) = lines.next_line().await {
                    sink.lock().await.send(Message::text(line)).await.unwrap();
                }
            });
        }
    });
}
