//! The floor: a relay between a Unix socket and the venue that parses nothing, on the gateway's libraries and TLS.
//! Each line goes to the first URL, as a frame or as the body of a POST. All that comes back goes to all clients.

use std::cell::RefCell;
use std::rc::Rc;

use futures::stream::SplitSink;
use futures::{FutureExt, SinkExt, StreamExt};
use http_body_util::BodyExt;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::unix::OwnedWriteHalf;
use tokio::net::{TcpStream, UnixListener};
use tokio::task::spawn_local;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;

use crate::mirror::Mirror;
use crate::tls;
use crate::venue::Way;

/// What a relay for this mirror connects to. Its paths there begin with `name`.
pub fn urls(mirror: &Mirror, name: &str) -> Vec<String> {
    let updates = mirror.url(name) + mirror.venue.mirror.updates_path;
    match mirror.venue.relay.orders_go_by {
        Way::UpdatesSocket => vec![updates],
        Way::Socket(path) => vec![mirror.url(name) + path, updates],
        Way::Post(path) => vec![format!("https://{}/{name}{path}", mirror.address), updates],
    }
}

#[derive(Clone, Default)]
struct Clients(Rc<RefCell<Vec<Rc<OwnedWriteHalf>>>>);

impl Clients {
    async fn send(&self, bytes: &[u8]) {
        let clients = self.0.borrow().clone();
        for client in clients {
            let mut rest = bytes;
            while !rest.is_empty() && client.writable().await.is_ok() {
                match client.try_write(rest) {
                    Ok(count) => rest = &rest[count..],
                    Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {}
                    Err(_) => break,
                }
            }
        }
    }
}

enum Upstream {
    Socket(SplitSink<WebSocketStream<TlsStream<TcpStream>>, Message>),
    Http { sender: SendRequest<String>, uri: hyper::Uri, bearer: String },
}

impl Upstream {
    async fn open(url: &str, clients: Clients) -> Upstream {
        let uri: hyper::Uri = url.parse().unwrap();
        let stream = TcpStream::connect(uri.authority().unwrap().as_str()).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let stream = TlsConnector::from(tls::client_config()).connect(tls::server_name(), stream).await.unwrap();
        if url.starts_with("https") {
            let (sender, driver) = http1::handshake(TokioIo::new(stream)).await.unwrap();
            spawn_local(driver);
            return Upstream::Http { sender, uri: uri.path().parse().unwrap(), bearer: format!("Bearer {:x<800}", "") };
        }
        let config = WebSocketConfig::default().read_buffer_size(8192);
        let socket = tokio_tungstenite::client_async_with_config(url, stream, Some(config)).await.unwrap().0;
        let (sink, mut source) = socket.split();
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
                clients.send(&bytes).await;
                bytes.clear();
            }
        });
        Upstream::Socket(sink)
    }

    async fn send(&mut self, line: String, clients: &Clients) {
        match self {
            Upstream::Socket(sink) => sink.send(Message::text(line)).await.unwrap(),
            // It bears a token, since it must, but no signature.
            Upstream::Http { sender, uri, bearer } => {
                let request = hyper::Request::post(uri.clone()).header("host", "127.0.0.1");
                let request = request.header("authorization", &*bearer).header("content-type", "application/json");
                sender.ready().await.unwrap();
                let response = sender.send_request(request.body(line).unwrap()).await.unwrap();
                let body = response.into_body().collect().await.unwrap().to_bytes();
                clients.send(&[&body[..], b"\n"].concat()).await;
            }
        }
    }
}

pub fn serve(socket: &str, urls: &[String]) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, async {
        let clients = Clients::default();
        let mut upstreams = Vec::new();
        for url in urls {
            upstreams.push(Rc::new(tokio::sync::Mutex::new(Upstream::open(url, clients.clone()).await)));
        }
        let listener = UnixListener::bind(socket).unwrap();
        while let Ok((stream, _)) = listener.accept().await {
            let (lines, client) = stream.into_split();
            let upstream = upstreams[0].clone();
            let clients = clients.clone();
            clients.0.borrow_mut().push(Rc::new(client));
            spawn_local(async move {
                let mut lines = BufReader::new(lines).lines();
                while let Ok(Some(line)) = lines.next_line().await {
                    upstream.lock().await.send(line, &clients).await;
                }
            });
        }
    });
}
