//! etcd's v3 API, by way of its JSON gateway, which takes no protobuf compiler to build.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use ordergate_base::text::printable;
use ordergate_base::time::secs;
use ordergate_venue::wire::HttpRequest;
use rustls::ClientConfig;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::watch::Watch;
use crate::net::{Connector, HttpClient};

/// The wait for an answer grows to this many times the usual, so that a slow etcd is not taken for a dead one for good.
const MOST_PATIENCE: u32 = 8;

pub(super) type Revision = u64;
pub(super) type LeaseId = u64;

pub(super) struct Etcd {
    endpoints: Vec<String>,
    /// The one that is tried first.
    current: Cell<usize>,
    patience: Duration,
    /// Calls in a row that no endpoint has answered in time.
    timeouts: Cell<u32>,
    http: RefCell<(HttpClient, Option<Arc<ClientConfig>>)>,
}

/// That a key was made, or last changed, at a revision. That of an absent key is 0.
pub(super) enum Test<'a> {
    Created(&'a str, Revision),
    Modified(&'a str, Revision),
}

/// A range does not include its end.
pub(super) enum Op<'a> {
    Get(&'a str, &'a str),
    Put(&'a str, &'a [u8]),
    PutLeased(&'a str, &'a [u8], LeaseId),
    Delete(&'a str),
    DeleteRange(&'a str, &'a str),
}

pub(super) struct Row {
    pub key: String,
    pub value: Vec<u8>,
    pub created: Revision,
    pub modified: Revision,
}

fn encode(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

/// The gateway writes numbers as text, and leaves out a zero.
pub(super) fn number(value: &Value) -> u64 {
    value.as_str().and_then(|text| text.parse().ok()).or(value.as_u64()).unwrap_or(0)
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Without `tls`, it trusts what the system trusts.
fn connector(tls: Option<&Arc<ClientConfig>>) -> anyhow::Result<Connector> {
    match tls {
        Some(tls) => Ok(Connector::with_tls(tls.clone())),
        None => Connector::new(&Default::default()),
    }
}

fn http_client(tls: Option<&Arc<ClientConfig>>) -> anyhow::Result<HttpClient> {
    connector(tls).map(HttpClient::new)
}

/// What to do about a refusal whose words do not say.
fn cure(failure: &str) -> Option<&'static str> {
    let (endpoint, message) = failure.split_once(" says: ")?;
    let says = |words: &[&str]| words.iter().any(|word| message.contains(word));
    // The gateway passes each request on to its own member, and shows the member's certificate as a client's.
    let has_lost_its_member = says(&["connection closed", "connection error", "transport is closing", "certificate"]);
    if has_lost_its_member && endpoint.starts_with("https:") {
        Some(
            "if that lasts, etcd refuses its own JSON gateway; the certificate of etcd's `--cert-file` needs \
             `clientAuth` as well as `serverAuth`, from a CA in its `--trusted-ca-file`",
        )
    } else if says(&["database space exceeded"]) {
        Some("run `etcdctl compact`, `defrag` and `alarm disarm`, and give etcd `--auto-compaction-retention`")
    } else if says(&["user name is empty", "permission denied", "CommonName"]) {
        Some("etcd's users and roles are not supported, so it needs `etcdctl auth disable`")
    } else {
        None
    }
}

impl Test<'_> {
    fn to_json(&self) -> Value {
        match self {
            Test::Created(key, at) => {
                json!({"key": encode(key), "target": "CREATE", "create_revision": at.to_string()})
            }
            Test::Modified(key, at) => json!({"key": encode(key), "target": "MOD", "mod_revision": at.to_string()}),
        }
    }
}

impl Op<'_> {
    fn to_json(&self) -> Value {
        match self {
            Op::Get(from, to) => json!({"request_range": {"key": encode(from), "range_end": encode(to)}}),
            Op::Put(key, value) => json!({"request_put": {"key": encode(key), "value": encode(value)}}),
            Op::PutLeased(key, value, lease) => {
                json!({"request_put": {"key": encode(key), "value": encode(value), "lease": lease.to_string()}})
            }
            Op::Delete(key) => json!({"request_delete_range": {"key": encode(key)}}),
            Op::DeleteRange(from, to) => {
                json!({"request_delete_range": {"key": encode(from), "range_end": encode(to)}})
            }
        }
    }
}

impl Row {
    fn read(row: &Value) -> Option<Row> {
        let bytes = |key| STANDARD.decode(row[key].as_str().unwrap_or_default()).ok();
        Some(Row {
            key: String::from_utf8_lossy(&bytes("key")?).into_owned(),
            value: bytes("value")?,
            created: number(&row["create_revision"]),
            modified: number(&row["mod_revision"]),
        })
    }
}

impl Etcd {
    /// Each endpoint has as long as `patience` to answer, before the next is tried.
    pub fn new(endpoints: Vec<String>, tls: Option<Arc<ClientConfig>>, patience: Duration) -> anyhow::Result<Etcd> {
        let http = RefCell::new((http_client(tls.as_ref())?, tls));
        Ok(Etcd { endpoints, current: Cell::new(0), patience, timeouts: Cell::new(0), http })
    }

    /// Takes on the certificates of a reload.
    pub fn set_tls(&self, tls: Option<&Arc<ClientConfig>>) {
        let is_same = self.http.borrow().1.as_ref().map(Arc::as_ptr) == tls.map(Arc::as_ptr);
        if !is_same && let Ok(http) = http_client(tls) {
            self.http.replace((http, tls.cloned()));
        }
    }

    /// Returns what every `Get` found. It may be carried out twice, or though it fails, so a write must test what it changes.
    pub async fn transact(&self, tests: &[Test<'_>], then: &[Op<'_>], or_else: &[Op<'_>]) -> Result<Vec<Row>, String> {
        let [success, failure] = [then, or_else].map(|ops| ops.iter().map(Op::to_json).collect::<Vec<_>>());
        let compare: Vec<_> = tests.iter().map(Test::to_json).collect();
        let reply = self.call("kv/txn", json!({"compare": compare, "success": success, "failure": failure})).await?;
        let rows = list(&reply["responses"]).iter().flat_map(|response| list(&response["response_range"]["kvs"]));
        rows.map(Row::read).collect::<Option<_>>().ok_or("etcd's answer cannot be read".into())
    }

    /// The lease, and how long it lasts. etcd may make that longer than was asked.
    pub async fn grant(&self, ttl: Duration) -> Result<(LeaseId, Duration), String> {
        let reply = self.call("lease/grant", json!({"TTL": ttl.as_millis().div_ceil(1000).to_string()})).await?;
        Ok((number(&reply["ID"]), secs(number(&reply["TTL"]))))
    }

    /// How long it lasts from now. Zero if it has run out.
    pub async fn renew(&self, lease: LeaseId) -> Result<Duration, String> {
        Ok(secs(number(&self.call("lease/keepalive", json!({"ID": lease.to_string()})).await?["TTL"])))
    }

    /// Drops the history of all of etcd's keys before this revision.
    pub async fn compact(&self, revision: Revision) -> Result<(), String> {
        self.call("kv/compaction", json!({"revision": revision.to_string()})).await.map(drop)
    }

    /// Whether there is any key in the range.
    pub async fn has_keys(&self, (from, to): (&str, &str)) -> Result<bool, String> {
        let range = json!({"key": encode(from), "range_end": encode(to), "limit": "1", "keys_only": true});
        Ok(!list(&self.call("kv/range", range).await?["kvs"]).is_empty())
    }

    /// Watches the range from that revision on, at the present [`Etcd::endpoint`].
    pub async fn watch(&self, (from, to): (&str, &str), since: Revision) -> Result<Watch, String> {
        let connector = connector(self.http.borrow().1.as_ref()).map_err(|error| error.to_string())?;
        let range = json!({"key": encode(from), "range_end": encode(to), "start_revision": since.to_string()});
        let open = Watch::open(&connector, self.endpoint(), json!({"create_request": range}));
        timeout(self.patience * MOST_PATIENCE, open).await.map_err(|_| "etcd does not answer")?
    }

    /// The one that has answered last.
    pub fn endpoint(&self) -> &str {
        &self.endpoints[self.current.get()]
    }

    pub async fn bytes_in_use(&self) -> Result<u64, String> {
        Ok(number(&self.call("maintenance/status", json!({})).await?["dbSizeInUse"]))
    }

    /// In bytes. Only etcd's metrics tell it.
    pub async fn quota(&self) -> Result<Option<u64>, String> {
        let http = self.http.borrow().0.clone();
        let metrics = http.call(HttpRequest::new("GET", format!("{}/metrics", self.endpoint()))).await?.body;
        let value = metrics.lines().find_map(|line| line.strip_prefix("etcd_server_quota_backend_bytes "));
        Ok(value.and_then(|text| text.parse::<f64>().ok()).filter(|bytes| *bytes > 0.0).map(|bytes| bytes as u64))
    }

    async fn call(&self, path: &str, body: Value) -> Result<Value, String> {
        let first = self.current.get();
        let body = body.to_string();
        let mut failures = Vec::new();
        let patience = self.patience * (self.timeouts.get() + 1);
        let mut timed_out = false;
        for index in (first..).map(|index| index % self.endpoints.len()).take(self.endpoints.len()) {
            let endpoint = &self.endpoints[index];
            match timeout(patience, self.ask(endpoint, path, body.clone())).await {
                Ok(Ok(reply)) => {
                    self.current.set(index);
                    self.timeouts.update(|count| if timed_out { count } else { count.saturating_sub(1) });
                    return Ok(reply);
                }
                Ok(Err(why)) => failures.push(why),
                Err(_) => {
                    timed_out = true;
                    failures.push(format!("{endpoint} does not answer"));
                }
            }
        }
        self.timeouts.update(|count| (count + u32::from(timed_out)).min(MOST_PATIENCE - 1));
        let cure = failures.iter().find_map(|why| cure(why));
        failures.sort();
        let text = printable(&format!("etcd is unavailable: {}", failures.join("; ")), 400);
        Err(cure.map_or(text.clone(), |cure| format!("{text} ({cure})")))
    }

    async fn ask(&self, endpoint: &str, path: &str, body: String) -> Result<Value, String> {
        // With this header, a member that has no quorum says so at once.
        let request =
            HttpRequest::new("POST", format!("{endpoint}/v3/{path}")).header("grpc-metadata-hasleader", "true");
        let http = self.http.borrow().0.clone();
        let response = http.call(request.json(Some(body))).await?;
        let mut reply: Value = serde_json::from_str(&response.body).unwrap_or_default();
        // That of a stream, such as a lease's renewals, is wrapped.
        if reply["result"].is_object() {
            reply = reply["result"].take();
        }
        if response.status == 200 && reply["header"].is_object() {
            return Ok(reply);
        }
        match reply["message"].as_str().or(reply["error"]["message"].as_str()) {
            Some(message) => Err(format!("{endpoint} says: {message}")),
            None if response.status == 404 => Err(format!("{endpoint} has no JSON gateway; set `enable-grpc-gateway`")),
            None => {
                Err(format!("{endpoint} answers HTTP {}: {}", response.status, printable(response.body.trim(), 200)))
            }
        }
    }
}
