//! An etcd that other programs use too, or that is set up in a way that the gateway cannot use.

use std::os::unix::fs::PermissionsExt;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use rcgen::{CertificateParams, ExtendedKeyUsagePurpose, KeyPair};
use serde_json::{Value, json};

use super::etcd::{Etcd, loopback_address};
use super::rig::*;
use crate::rig::*;

fn put(cluster: &Cluster, key: &str, value: &[u8]) -> Value {
    let reply = cluster.ask_etcd(0, "kv/put", json!({"key": STANDARD.encode(key), "value": STANDARD.encode(value)}));
    reply["header"]["revision"].clone()
}

fn bytes_in_use(cluster: &Cluster) -> u64 {
    cluster.ask_etcd(0, "maintenance/status", json!({}))["dbSizeInUse"].as_str().unwrap().parse().unwrap()
}

fn is_compacted(cluster: &Cluster, revision: &Value) -> bool {
    cluster.ask_etcd(0, "kv/range", json!({"key": "AA==", "revision": revision})).to_string().contains("compacted")
}

#[test]
#[ignore = "needs etcd"]
fn another_programs_history_is_kept_and_the_leader_says_when_etcd_fills_up() {
    let etcd = Etcd::with_flags(loopback_address(), None, &["--quota-backend-bytes", "16777216"]);
    let mut cluster = Cluster::with(etcd, "rails", &RAILS);
    cluster.start_node(0, &cluster.config(0, "", "", RAILS_LIMITS));
    let mut peer = cluster.nodes[0].strategy("s");
    wait_slowly(|| is_compacted(&cluster, &json!("2")));

    // The key is there only for a moment, as a lock is.
    let revision = put(&cluster, "/zoo/lock", b"held");
    cluster.ask_etcd(0, "kv/deleterange", json!({"key": STANDARD.encode("/zoo/lock")}));
    peer.rest("main", "rails", "first");
    cluster.nodes[0].await_log("other programs use this etcd");
    assert!(cluster.health(0).contains("200 OK"));
    while bytes_in_use(&cluster) < 9 << 20 {
        put(&cluster, "/other/large", &[7; 64 << 10]);
    }
    wait_slowly(|| cluster.health(0).contains("503") && cluster.health(0).contains("% of its 16 MiB"));
    assert!(http(cluster.metrics(0), "GET /metrics").contains(r#"has_problem{cluster="desk",node="a"} 1"#));
    peer.rest("main", "rails", "second");
    assert!(!is_compacted(&cluster, &revision));

    cluster.nodes[0].configure(&cluster.config(0, "", "compact = true", RAILS_LIMITS));
    assert!(cluster.nodes[0].command(&["reload"]).output().unwrap().status.success());
    wait_slowly(|| is_compacted(&cluster, &revision) && cluster.health(0).contains("200 OK"));
}

#[test]
#[ignore = "needs etcd"]
fn a_certificate_of_etcds_that_is_for_servers_only_is_named_as_the_cause() {
    let folder = tempfile::tempdir().unwrap();
    let host = loopback_address();
    let issuer = authority();
    let save = |name: &str, pem: String| {
        let path = folder.path().join(name);
        std::fs::write(&path, pem).unwrap();
        std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o600)).unwrap();
        path.to_str().unwrap().to_owned()
    };
    let issue = |name: &str, usage| {
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::new([host.to_string()]).unwrap();
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        params.extended_key_usages = vec![usage];
        let certificate = save(name, params.signed_by(&key, &issuer).unwrap().pem());
        [save("ca", issuer.pem()), certificate, save(&format!("{name}.key"), key.serialize_pem())]
    };
    let etcd = Etcd::start(host, Some(issue("server", ExtendedKeyUsagePurpose::ServerAuth)));
    let [ca, cert, key] = issue("client", ExtendedKeyUsagePurpose::ClientAuth);
    let table = format!("etcd_tls = {{ ca_file = '{ca}', cert_file = '{cert}', key_file = '{key}' }}");
    let mut cluster = Cluster::with(etcd, "rails", &RAILS);
    cluster.start_node(0, &cluster.config(0, "", &table, RAILS_LIMITS));
    wait_slowly(|| cluster.health(0).contains("needs `clientAuth`"));
}
