//! The layer with a dialect of no real venue. The tests play the engine.

mod toy;

use std::rc::Rc;
use std::task::Waker;

use futures::FutureExt;
use ordergate_base::time::ms;
use ordergate_engine::{Answer, Command, Input, Message, RelayRequest, Relayed};
use ordergate_protocol::Request as EngineRequest;
use tokio::task::{JoinHandle, LocalSet, spawn_local};
use tokio::time::sleep;

use self::toy::{LINK, Toy};
use crate::bridge::{News, bridge};
use crate::layer::Clock;
use crate::sockets::Session;
use crate::{Bridge, Layer, Port, Request, Served, Settings};

struct Rig {
    bridge: Bridge,
    layer: Rc<Layer>,
}

impl Rig {
    fn start() -> Rig {
        let port = Port { address: ([127, 0, 0, 1], 0).into(), certificate: None, dialect: || Rc::new(Toy) };
        let account = Served { id: 0, name: "main".into(), markets: Vec::new(), port };
        let (bridge, far) = bridge(Settings { accounts: vec![account], bots: Vec::new() });
        let (layer, work) = Layer::start(far, Clock::Host, Default::default());
        spawn_local(work);
        Rig { bridge, layer }
    }

    /// What the layer has asked of the engine since the last call.
    async fn inputs(&mut self) -> Vec<Input> {
        sleep(ms(1)).await;
        let mut inputs = Vec::new();
        self.bridge.poll(Waker::noop(), |input| inputs.push(input));
        inputs
    }

    async fn relay(&mut self, news: Relayed) {
        self.bridge.send(News::Relayed(0, news));
        sleep(ms(1)).await;
    }

    /// Answers each call to the venue that waits, and returns how many did.
    async fn answer_calls(&mut self, status: u16, body: &str) -> usize {
        let mut calls = 0;
        for input in self.inputs().await {
            if let Input::Command { client, id: Some(id), command: Command::Request(EngineRequest::Rest(_)), .. } =
                input
            {
                let reply = Message::Reply(id, Answer::Venue { status, body: body.into() });
                self.bridge.send(News::Message(client, Box::new(reply)));
                calls += 1;
            }
        }
        calls
    }

    fn get(&self, path: &str) -> JoinHandle<String> {
        let layer = self.layer.clone();
        let request = Request {
            method: "GET".into(),
            path: path.into(),
            query: String::new(),
            body: Default::default(),
            headers: Default::default(),
        };
        spawn_local(async move {
            let account = &layer.accounts[0];
            let response = account.dialect.serve(&layer, account, request).await;
            crate::text(&response.body).to_owned()
        })
    }

    async fn subscribe(&self, topic: &str) -> Session {
        let mut session = Session::open(&self.layer, &self.layer.accounts[0], "/").unwrap();
        session.on_text(topic).await;
        sleep(ms(1)).await;
        session
    }
}

/// The frames that wait for a socket, and then why it is closed, if it is.
fn received(session: &Session) -> Vec<String> {
    let mut texts = Vec::new();
    while let Some(next) = session.outbox().next().now_or_never() {
        match next {
            Ok(frame) => texts.push(frame.to_string()),
            Err(why) => return [texts, vec![why]].concat(),
        }
    }
    texts
}

#[tokio::test(start_paused = true)]
async fn sockets_share_one_subscription_and_learn_of_its_loss() {
    const FRAME: &str = r#"{"t":"eth","price":"2500"}"#;
    const LOST: &str = "the connection to Toy was lost";
    let test = async {
        let mut rig = Rig::start();
        let first = rig.subscribe("eth").await;
        rig.relay(Relayed::Frame { link: LINK.into(), text: FRAME.into() }).await;
        let late = rig.subscribe("eth").await;
        let beyond_the_room = rig.subscribe("btc").await;
        let inputs = rig.inputs().await;
        let follows = inputs.iter().filter(|input| matches!(input, Input::Relay(_, RelayRequest::Follow { .. })));
        assert_eq!(follows.count(), 1);

        rig.relay(Relayed::Lost { link: LINK.into() }).await;
        assert_eq!(received(&first), ["yes", FRAME, LOST]);
        assert_eq!(received(&late), ["yes", FRAME, LOST]);
        assert_eq!(received(&beyond_the_room), ["no"]);
    };
    LocalSet::new().run_until(test).await;
}

#[tokio::test(start_paused = true)]
async fn equal_reads_go_once_and_only_a_result_is_kept() {
    let test = async {
        let mut rig = Rig::start();
        let answers = [
            (503, "down", r#"{"error":-1}"#),
            (200, r#"{"error":-7}"#, r#"{"error":-7}"#),
            (200, r#"{"markets":[]}"#, r#"{"markets":[]}"#),
        ];
        for (status, body, told) in answers {
            let reads = [rig.get("/markets"), rig.get("/markets")];
            assert_eq!(rig.answer_calls(status, body).await, 1);
            for read in reads {
                assert_eq!(read.await.unwrap(), told);
            }
        }
        let read = rig.get("/markets");
        assert_eq!(rig.answer_calls(503, "down").await, 0);
        assert_eq!(read.await.unwrap(), r#"{"markets":[]}"#);
    };
    LocalSet::new().run_until(test).await;
}
