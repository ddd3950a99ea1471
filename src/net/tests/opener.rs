//! The thread that opens connections.

use futures::FutureExt;
use ordergate_base::time::ms;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::*;

#[test]
fn a_slow_opening_holds_up_no_frame() {
    run(async {
        let (mut rig, _server) = Rig::open(|mut socket| {
            let frame = socket.read().unwrap();
            socket.send(frame).map(|()| socket).unwrap()
        })
        .await;
        let opener = rig.net.pools[0].opener().unwrap();
        let (release, released) = std::sync::mpsc::channel::<()>();
        let mut slow = Box::pin(opener.run(async move { released.recv_timeout(secs(60)) }));
        assert!((&mut slow).now_or_never().is_none());

        // The kernel would complete this connection at once, but it is the opener's to make.
        let venue = TcpListener::bind("127.0.0.1:0").unwrap();
        let call = HttpRequest::new("GET", format!("http://{}", venue.local_addr().unwrap()));
        rig.net.act(0, NetAction::Http(2, HttpRequest { send_within: Some(ms(50)), ..call }));
        assert!(matches!(rig.next().await[..], [NetEvent::Unsent(2, Unsent::Late(_))]));

        rig.net.act(0, NetAction::Send(1, "cancel".into()));
        rig.net.flush();
        assert!(matches!(&rig.next().await[..], [NetEvent::Frame(1, text)] if *text == "cancel"));
        release.send(()).unwrap();
        assert_eq!(slow.await, Ok(()));
    });
}

#[test]
fn an_opening_that_hangs_holds_up_no_other_and_ends_with_its_caller() {
    run(async {
        let opener = Opener::start().unwrap();
        let (held, dropped) = oneshot::channel::<()>();
        let mut hanging = Box::pin(opener.run(async move {
            let _held = held;
            std::future::pending::<()>().await
        }));
        assert!((&mut hanging).now_or_never().is_none());
        assert_eq!(timeout(secs(60), opener.run(async { 7 })).await, Ok(7));
        drop(hanging);
        assert!(matches!(timeout(secs(60), dropped).await, Ok(Err(_))));
    });
}
