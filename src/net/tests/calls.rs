//! HTTP calls: through proxies, from a source address, late, and on a warm connection.

use std::io::{Read, Write};

use ordergate_base::time::ms;
use ordergate_venue::wire::Unsent;

use super::*;

/// Only a proxy is ever told this name.
const BEHIND_PROXY: &str = "http://venue.invalid/ping";

/// Returns the port of a server that takes one connection.
fn serve<T: Send + 'static>(server: impl FnOnce(TcpStream) -> T + Send + 'static) -> (u16, JoinHandle<T>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    (listener.local_addr().unwrap().port(), std::thread::spawn(move || server(listener.accept().unwrap().0)))
}

fn bytes(stream: &mut TcpStream, count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    stream.read_exact(&mut bytes).unwrap();
    bytes
}

/// A length byte, and then that many bytes.
fn counted(stream: &mut TcpStream) -> Vec<u8> {
    let count = bytes(stream, 1)[0];
    bytes(stream, count.into())
}

fn head(stream: &mut TcpStream) -> String {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.extend(bytes(stream, 1));
    }
    String::from_utf8(head).unwrap()
}

fn answer_ping(stream: &mut TcpStream) {
    assert!(head(stream).starts_with("GET /ping "));
    stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 4\r\n\r\npong").unwrap();
}

fn by_proxy(kind: ProxyKind, port: u16) -> Egress {
    let login = Some(("ann".to_owned(), "sesame".into()));
    Egress { proxy: Some(Proxy { kind, host: "127.0.0.1".into(), port, login }), ..Egress::default() }
}

impl Rig {
    async fn await_idle(&self, connections: usize) {
        let idle = async {
            while self.net.pools[0].idle() < connections {
                tokio::task::yield_now().await;
            }
        };
        tokio::time::timeout(secs(60), idle).await.unwrap();
    }

    fn new(egress: Egress) -> Rig {
        let ready = Ready::default();
        Rig { net: Net::new(&[egress], ready.clone()).unwrap(), ready }
    }

    /// The response's body, or else why the request was not sent.
    async fn call(&mut self, request: HttpRequest) -> Result<String, String> {
        self.net.act(0, NetAction::Http(1, request));
        match self.next().await.remove(0) {
            NetEvent::Response(1, Ok(response)) => Ok(response.body),
            NetEvent::Unsent(1, Unsent::Unreachable(why)) => Err(why),
            NetEvent::Unsent(1, Unsent::Late(_)) => Err("late".into()),
            _ => panic!("neither answered nor unsent"),
        }
    }

    async fn get(&mut self, url: &str) -> Result<String, String> {
        self.call(HttpRequest::new("GET", url.into())).await
    }
}

#[test]
fn a_call_goes_through_a_connect_proxy_with_its_login() {
    let (port, proxy) = serve(|mut stream| {
        let asked = head(&mut stream);
        stream.write_all(b"HTTP/1.1 200 Connection established\r\n\r\n").unwrap();
        answer_ping(&mut stream);
        asked
    });
    run(async { assert_eq!(Rig::new(by_proxy(ProxyKind::Connect, port)).get(BEHIND_PROXY).await.unwrap(), "pong") });
    let asked = proxy.join().unwrap();
    assert!(asked.starts_with("CONNECT venue.invalid:80 ") && asked.contains("Basic YW5uOnNlc2FtZQ=="), "{asked}");
}

#[test]
fn a_call_goes_through_a_socks_proxy_that_looks_the_name_up() {
    let (port, proxy) = serve(|mut stream| {
        assert_eq!(bytes(&mut stream, 1), [5]);
        assert!(counted(&mut stream).contains(&2));
        stream.write_all(&[5, 2]).unwrap();
        bytes(&mut stream, 1);
        let user = counted(&mut stream);
        let password = counted(&mut stream);
        stream.write_all(&[1, 0]).unwrap();
        assert_eq!(bytes(&mut stream, 4), [5, 1, 0, 3]);
        let host = counted(&mut stream);
        assert_eq!(bytes(&mut stream, 2), [0, 80]);
        stream.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).unwrap();
        answer_ping(&mut stream);
        [user, password, host].map(|text| String::from_utf8(text).unwrap())
    });
    let egress = by_proxy(ProxyKind::Socks { resolves: true }, port);
    run(async { assert_eq!(Rig::new(egress).get(BEHIND_PROXY).await.unwrap(), "pong") });
    assert_eq!(proxy.join().unwrap(), ["ann", "sesame", "venue.invalid"]);
}

#[test]
fn a_proxys_refusal_is_named_without_the_login_that_it_echoes() {
    let (port, _proxy) = serve(|mut stream| {
        head(&mut stream);
        stream.write_all(b"HTTP/1.1 407 sesame is wrong\r\n\r\n").unwrap();
    });
    run(async {
        let why = Rig::new(by_proxy(ProxyKind::Connect, port)).get(BEHIND_PROXY).await.unwrap_err();
        assert!(why.contains("407") && why.contains(&port.to_string()) && !why.contains("sesame"), "{why}");
    });
}

#[test]
fn any_success_from_a_proxy_gives_a_tunnel() {
    for answer in [
        "HTTP/1.0 200 Connection established\r\nProxy-agent: tiny\r\n\r\n".to_owned(),
        "HTTP/1.1 204 No Content\r\n\r\n".to_owned(),
        format!("HTTP/1.1 200 OK\r\n{}\r\n", "via: another\r\n".repeat(120)),
    ] {
        let (port, _proxy) = serve(move |mut stream| {
            head(&mut stream);
            stream.write_all(answer.as_bytes()).unwrap();
            answer_ping(&mut stream);
        });
        run(async {
            assert_eq!(Rig::new(by_proxy(ProxyKind::Connect, port)).get(BEHIND_PROXY).await.unwrap(), "pong")
        });
    }
}

#[test]
fn a_proxys_bad_answer_is_named_by_its_cause() {
    for (answer, cause) in [
        ("HTTP/1.1 503 sesame\r\ncontent-length: 900\r\n\r\nsesame".to_owned(), "it answered 503"),
        ("sesame\r\n\r\n".to_owned(), "its answer is not HTTP"),
        (format!("HTTP/1.1 200 OK\r\nlong: {}", "sesame".repeat(10_000)), "its answer has no end"),
        ("HTTP/1.1 200 OK\r\n\r\nsesame".to_owned(), "it sent more than its answer"),
        ("HTTP/1.1 200 OK\r\n".to_owned(), "it closed the connection"),
        (String::new(), "it closed the connection"),
    ] {
        let (port, _proxy) = serve(move |mut stream| {
            head(&mut stream);
            // The gateway hangs up in the middle of the long one.
            let _ = stream.write_all(answer.as_bytes());
        });
        run(async {
            let why = Rig::new(by_proxy(ProxyKind::Connect, port)).get(BEHIND_PROXY).await.unwrap_err();
            assert!(why.ends_with(cause) && !why.contains("sesame"), "{why}");
        });
    }
}

#[test]
fn a_call_comes_from_the_source_address_and_keeps_to_the_ip_version() {
    let (port, venue) = serve(|mut stream| {
        answer_ping(&mut stream);
        stream.peer_addr().unwrap().ip()
    });
    let url = format!("http://127.0.0.1:{port}/ping");
    let source = [127, 0, 0, 9].into();
    run(async {
        let only_six = Egress { version: Some(IpVersion::V6), ..Egress::default() };
        assert_eq!(Rig::new(only_six).get(&url).await.unwrap_err(), "127.0.0.1 has no IPv6 address");
        Rig::new(Egress { source: Some(source), ..Egress::default() }).get(&url).await.unwrap();
    });
    assert_eq!(venue.join().unwrap(), source);
}

#[test]
fn a_call_whose_connection_comes_too_late_is_never_written() {
    let (go, wait) = std::sync::mpsc::channel();
    let (port, _proxy) = serve(move |mut stream| {
        head(&mut stream);
        wait.recv().unwrap();
        stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
        answer_ping(&mut stream);
    });
    run(async {
        let mut rig = Rig::new(by_proxy(ProxyKind::Connect, port));
        let order = HttpRequest::new("POST", "http://venue.invalid/order".into());
        assert_eq!(rig.call(HttpRequest { send_within: Some(ms(20)), ..order }).await.unwrap_err(), "late");
        go.send(()).unwrap();
        // The first request on that connection is the next call's.
        assert_eq!(rig.get(BEHIND_PROXY).await.unwrap(), "pong");
    });
}

#[test]
fn a_warm_connection_is_opened_ahead_and_takes_the_next_call() {
    let (accepted, warm) = tokio::sync::oneshot::channel();
    let (port, _venue) = serve(move |mut stream| {
        accepted.send(()).unwrap();
        answer_ping(&mut stream);
    });
    let url = format!("http://127.0.0.1:{port}/ping");
    run(async {
        let mut rig = Rig::new(Egress::default());
        rig.net.act(0, NetAction::KeepWarm(Some(url.clone())));
        tokio::time::timeout(secs(60), warm).await.unwrap().unwrap();
        rig.await_idle(1).await;
        assert_eq!(rig.get(&url).await.unwrap(), "pong");
    });
}

#[test]
fn connections_that_are_opened_ahead_are_kept_and_counted() {
    // The kernel completes a connection that nobody accepts.
    let venue = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    run(async {
        let mut rig = Rig::new(Egress::default());
        let ahead = |count| NetAction::OpenAhead(format!("http://{}", venue.local_addr().unwrap()), count);
        [3, 5, 5].into_iter().for_each(|count| rig.net.act(0, ahead(count)));
        assert_eq!(rig.net.pools[0].opening_ahead(), 5);
        rig.await_idle(5).await;
        rig.net.act(0, ahead(6));
        assert_eq!(rig.net.pools[0].opening_ahead(), 1);
    });
}

#[test]
fn a_call_on_a_kept_connection_has_been_written_once_calls_were_let_leave() {
    let venue = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/order", venue.local_addr().unwrap());
    let order = async move {
        let mut rig = Rig::new(Egress::default());
        rig.net.act(0, NetAction::OpenAhead(url.clone(), 1));
        rig.await_idle(1).await;
        let (mut stream, _) = venue.accept().unwrap();
        rig.net.act(0, NetAction::Http(1, HttpRequest::new("GET", url)));
        rig.net.let_calls_leave().await;
        // This blocks the runtime, so no task can write any more.
        let mut start = [0; 10];
        stream.set_read_timeout(Some(secs(10))).unwrap();
        std::io::Read::read_exact(&mut stream, &mut start).unwrap();
        assert_eq!(&start, b"GET /order");
    };
    // As a task, like the run loop: the runtime's main future would let every task run at its first yield.
    run(async { tokio::task::spawn_local(order).await.unwrap() });
}
