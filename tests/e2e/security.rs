use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;

use ordergate::sim::Simulator;
use rcgen::{CertificateParams, KeyPair};
use serde_json::json;

use crate::rig::*;

const KEY: &str = "key-7f3a9c1e5b";
const SECRET: &str = "secret-4d8e2a6c0f";

#[test]
fn tls_works_with_a_trusted_certificate_and_with_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let issuer = authority();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &issuer).unwrap();
    let [cert, key, ca, other] =
        [("cert", certificate.pem()), ("key", key.serialize_pem()), ("ca", issuer.pem()), ("other", authority().pem())]
            .map(|(name, pem)| {
                std::fs::write(folder.path().join(name), pem).unwrap();
                folder.path().join(name).to_str().unwrap().to_owned()
            });
    let sim = Simulator::start("rails", &["--still", "--tls-cert", &cert, "--tls-key", &key]).unwrap();
    let config = |ca: &str| {
        account("main", "rails", sim.address())
            .replace("'http:", "'https:")
            .replace("'ws:", "'wss:")
            .replace(" }", &format!("{ca} }}"))
    };
    let wrong_name = config(&format!(", ca_file = '{ca}'")).replace("127.0.0.1", "localhost");
    for untrusted in [config(""), config(&format!(", ca_file = '{other}'")), wrong_name] {
        let report = text(&Gateway::prepare(&untrusted).command(&["doctor"]).output().unwrap());
        assert!(report.contains("FAIL  TLS") && report.contains("certificate"), "{report}");
        let gateway = Gateway::run(&untrusted);
        wait_until(|| {
            gateway.status()["accounts"]["main"]["last_error"]
                .as_str()
                .is_some_and(|error| error.contains("certificate"))
        });
    }
    assert_eq!(sim.stats()["tokens"], json!(null));
    let gateway = Gateway::run(&config(&format!(", ca_file = '{ca}'")));
    gateway.strategy("a").rest("main", "rails", "q");
    assert!(text(&gateway.command(&["doctor"]).output().unwrap()).contains("ok    TLS"));
}

fn with_secrets(venue: &str, address: std::net::SocketAddr) -> Gateway {
    let config = account("main", venue, address)
        .replace("api_key = 'demo'", "api_key_env = 'K'")
        .replace("api_secret = 'demo'", "api_secret_env = 'S'");
    let mut gateway = Gateway::prepare(&config);
    let mut command = gateway.command(&["run"]);
    command.envs([("K", KEY), ("S", SECRET), ("RUST_LOG", "trace")]);
    gateway.spawn(command);
    gateway
}

fn assert_no_secret(mut gateway: Gateway) {
    let status = gateway.status().to_string();
    assert!(gateway.stop().success());
    let files = std::fs::read_dir(gateway.path("state"))
        .unwrap()
        .map(|file| String::from_utf8_lossy(&std::fs::read(file.unwrap().path()).unwrap()).into_owned());
    for text in files.chain([status, gateway.log()]) {
        // Every token starts with the last of these.
        assert!([KEY, SECRET, "eyJhbGci"].iter().all(|secret| !text.contains(secret)), "{text}");
    }
}

#[test]
fn no_secret_reaches_the_log_the_status_or_the_state() {
    for venue in venue_names() {
        let sim = Simulator::start(venue, &["--still", "--key", KEY, "--secret", SECRET]).unwrap();
        let gateway = with_secrets(venue, sim.address());
        let mut peer = gateway.strategy("a");
        peer.rest("main", venue, "q");
        gateway.await_log("the account is ready");
        assert_no_secret(gateway);
    }
}

/// Answers `count` requests with what `respond` makes of each.
fn mock(count: usize, respond: fn(&str) -> String) -> std::net::SocketAddr {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().take(count).flatten() {
            let mut request = [0; 4096];
            let length = stream.read(&mut request).unwrap_or(0);
            let _ = stream.write_all(respond(&String::from_utf8_lossy(&request[..length])).as_bytes());
        }
    });
    address
}

#[test]
fn a_venue_that_echoes_the_secret_does_not_leak_it() {
    let gateway =
        with_secrets("rails", mock(50, |request| format!("HTTP/1.1 500 No\r\nconnection: close\r\n\r\n{request}")));
    wait_until(|| gateway.status()["accounts"]["main"]["last_error"].to_string().contains("[secret]"));
    assert_no_secret(gateway);
}

#[test]
fn a_huge_body_is_cut_off_and_a_redirect_is_not_followed() {
    let huge = mock(50, |_| format!("HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{}", " ".repeat(5 << 20)));
    let redirect = mock(50, |_| "HTTP/1.1 307 Moved\r\nlocation: /elsewhere\r\nconnection: close\r\n\r\n".into());
    for (address, error) in [(huge, "larger than 4 MiB"), (redirect, "HTTP 307")] {
        let gateway = Gateway::run(&account("main", "rails", address));
        wait_until(|| gateway.status()["accounts"]["main"]["last_error"].to_string().contains(error));
    }
}

#[test]
fn the_socket_is_for_the_group_and_the_state_is_private() {
    let (_sim, gateway) = Gateway::on("rails", &[], "");
    let mode = |name| std::fs::metadata(gateway.path(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!(
        ["og.sock", "state", "state/journal.sqlite", "state/journal.sqlite-wal"].map(mode),
        [0o660, 0o700, 0o600, 0o600]
    );
}

#[test]
fn a_peer_that_the_config_does_not_list_is_refused() {
    let (_sim, gateway) = Gateway::on("rails", &[], "[access]\nusers = ['54321']\nadmins = []");
    let mut peer = gateway.connect();
    assert_eq!(peer.read().unwrap()["error"]["code"], "forbidden");
    assert_eq!(peer.read(), None);
}
