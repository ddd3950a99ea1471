mod calls;
mod opener;

use std::net::{TcpListener, TcpStream};
use std::thread::JoinHandle;

use ordergate_io::block_on;
use ordergate_venue::wire::HttpRequest;
use tokio_tungstenite::tungstenite::{self, Message, WebSocket};

use super::*;

struct Rig {
    net: Net,
    ready: Ready,
}

impl Rig {
    /// Socket 1, open to a server on loopback that does as `venue` says.
    async fn open<T: Send + 'static>(
        venue: impl FnOnce(WebSocket<TcpStream>) -> T + Send + 'static,
    ) -> (Rig, JoinHandle<T>) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let ready = Ready::default();
        let dial = HttpRequest::new("GET", format!("ws://{}", listener.local_addr().unwrap()));
        let server = std::thread::spawn(move || venue(tungstenite::accept(listener.accept().unwrap().0).unwrap()));
        let mut rig = Rig { net: Net::new(&[Egress::default()], ready.clone()).unwrap(), ready };
        rig.net.act(0, NetAction::Dial(1, dial));
        assert!(matches!(rig.next().await[..], [NetEvent::Opened(1)]));
        (rig, server)
    }

    /// The events of the next poll that has any.
    async fn next(&mut self) -> Vec<NetEvent> {
        let mut events = Vec::new();
        while events.is_empty() {
            tokio::time::timeout(secs(60), self.ready.wait()).await.expect("nothing happened");
            self.ready.pop().into_iter().for_each(|token| self.net.poll(token, |_, event| events.push(event)));
        }
        events
    }

    /// More than the kernel's buffers hold.
    fn send_much(&mut self) {
        (0..600).for_each(|index| self.net.act(0, NetAction::Send(1, format!("{index:50000}"))));
        self.net.flush();
        assert!(self.net.sockets[&1].1.is_stalled());
    }
}

fn run(test: impl Future<Output = ()>) {
    block_on(futures::FutureExt::map(test, Ok)).unwrap();
}

#[test]
fn a_venue_that_stops_reading_loses_its_connection() {
    run(async {
        let (mut rig, _server) = Rig::open(|socket| socket).await;
        rig.send_much();
        assert!(matches!(&rig.next().await[..], [NetEvent::Closed(1, why)] if why.contains("5 s")));
    });
}

#[test]
fn a_venue_that_reads_late_gets_every_frame_in_order() {
    run(async {
        let (go, wait) = std::sync::mpsc::channel();
        let (mut rig, _server) = Rig::open(move |mut socket| {
            wait.recv().unwrap();
            let whole = (0..600).all(|index| socket.read().unwrap().to_text().unwrap().trim().parse() == Ok(index));
            socket.send(Message::text(whole.to_string())).map(|()| socket).unwrap()
        })
        .await;
        rig.send_much();
        go.send(()).unwrap();
        assert!(matches!(&rig.next().await[..], [NetEvent::Frame(1, text)] if *text == "true"));
    });
}

#[test]
fn a_flood_of_frames_comes_in_turns_and_then_the_close() {
    run(async {
        let (mut rig, server) = Rig::open(|mut socket| {
            (0..1000).for_each(|index| socket.write(Message::text(index.to_string())).unwrap());
            socket.close(None).map(|()| socket).unwrap()
        })
        .await;
        drop(server.join());
        let mut events = Vec::new();
        while !matches!(events.last(), Some(NetEvent::Closed(..))) {
            let turn = rig.next().await;
            assert!(turn.len() <= TURN);
            events.extend(turn);
        }
        assert_eq!(events.len(), 1001);
        assert!(
            events
                .iter()
                .zip(0..1000)
                .all(|(event, n)| matches!(event, NetEvent::Frame(1, text) if text.parse() == Ok(n)))
        );
    });
}

#[test]
fn a_frame_that_is_sent_just_before_a_close_arrives() {
    run(async {
        let (mut rig, server) = Rig::open(|mut socket| [socket.read().unwrap(), socket.read().unwrap()]).await;
        rig.net.act(0, NetAction::Send(1, "cancel".into()));
        rig.net.act(0, NetAction::Close(1));
        let heard = tokio::task::spawn_blocking(|| server.join().unwrap()).await.unwrap();
        assert_eq!(heard, [Message::text("cancel"), Message::Close(None)]);
    });
}
