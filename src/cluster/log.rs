//! What a cluster keeps in etcd, and the transactions on it.
//!
//! | Key, after `/ordergate/NAME/` | Holds |
//! |---|---|
//! | `state/leader` | Who leads. It goes with its lease, and the revision that made it numbers the term. |
//! | `state/successor` | The node that a handover is meant for. It goes with the old leader's lease. |
//! | `state/head` | Where the log ends |
//! | `state/ancestry` | Which leader wrote which stretch of it |
//! | `state/nodes/NODE` | Where the other nodes reach that one |
//! | `shared` | Nothing. It is there once another program has been seen to use this etcd. |
//! | `log/OFFSET` | An entry: the journal's format (u8), its flags (u8), and records in postcard |

use std::collections::BTreeMap;
use std::time::Duration;

use ordergate_base::time::secs;
use ordergate_journal::{FORMAT, Position};
use ordergate_protocol::Name;
use serde::{Deserialize, Serialize};

use super::etcd::{Etcd, LeaseId, Op, Revision, Row, Test};
use super::lineage::Lineage;

/// etcd takes requests of 1.5 MiB. Records that are committed together are cut into entries of this size.
const ENTRY_BYTES: usize = 256 << 10;
/// An offset counts bytes, and this many more for each entry, which is about what its key and its head cost etcd.
const ENTRY_COST: u64 = 512;
/// How far one read goes.
const READ_SPAN: u64 = 1 << 20;
/// An entry begins or ends a commit.
const FIRST: u8 = 1;
const LAST: u8 = 2;
/// A node that has been gone for this long is forgotten.
const NODE_LEASE: Duration = secs(86_400);
/// It sorts before the keys that each commit reads back.
const LINEAGE: &str = "state/ancestry";
/// The ranges before and after the keys of all clusters. To etcd, a range that ends with a zero byte has no end.
pub(super) const FOREIGN_KEYS: [(&str, &str); 2] = [("\0", "/ordergate/"), ("/ordergate0", "\0")];

pub(super) struct Log {
    pub etcd: Etcd,
    prefix: String,
}

/// A node's time as the leader. `run` is random, and tells it from every other.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Holder {
    pub node: Name,
    pub run: u64,
}

/// What a node stands for the lead with.
pub(super) struct Claim {
    pub holder: Holder,
    /// It ends with the holder's own stretch.
    pub lineage: Lineage,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Head {
    pub end: Position,
    /// See [`ordergate_venue::Settings::tag`].
    pub tag: u32,
    /// Of the last entry.
    pub writer: Option<Holder>,
}

/// The cluster's keys at one moment.
#[derive(Default)]
pub(super) struct View {
    /// With the number of its term.
    pub leader: Option<(Holder, Revision)>,
    pub successor: Option<Name>,
    pub head: Option<Head>,
    /// When the head last changed.
    pub head_revision: Revision,
    pub lineage: Lineage,
    pub nodes: BTreeMap<Name, String>,
    pub entries: Vec<(u64, Entry)>,
}

#[derive(Debug, PartialEq)]
pub(super) struct Entry(Vec<u8>);

impl Entry {
    pub fn cut(records: &[u8]) -> impl Iterator<Item = Entry> {
        let count = records.len().div_ceil(ENTRY_BYTES);
        records.chunks(ENTRY_BYTES).enumerate().map(move |(index, part)| {
            let flags = (FIRST * u8::from(index == 0)) | (LAST * u8::from(index + 1 == count));
            Entry([&[FORMAT, flags], part].concat())
        })
    }

    pub fn format(&self) -> u8 {
        self.0.first().copied().unwrap_or(0)
    }

    fn has(&self, flag: u8) -> bool {
        self.0.get(1).is_some_and(|flags| flags & flag != 0)
    }

    pub fn is_first(&self) -> bool {
        self.has(FIRST)
    }

    pub fn is_last(&self) -> bool {
        self.has(LAST)
    }

    pub fn records(&self) -> &[u8] {
        self.0.get(2..).unwrap_or_default()
    }

    /// From its offset to the next entry's.
    pub fn span(&self) -> u64 {
        self.0.len() as u64 + ENTRY_COST
    }
}

fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("it has no maps")
}

impl Log {
    pub fn new(etcd: Etcd, cluster: &str) -> Log {
        Log { etcd, prefix: format!("/ordergate/{cluster}/") }
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    fn entry_key(&self, offset: u64) -> String {
        self.key(&format!("log/{offset:020}"))
    }

    /// With `from`, also some of the entries from that offset on.
    pub async fn read(&self, from: Option<u64>) -> Result<View, String> {
        let start = from.unwrap_or(0);
        let end = from.map_or(1, |from| from.saturating_add(READ_SPAN));
        let keys = [self.key("state/"), self.key("state0"), self.entry_key(start), self.entry_key(end)];
        let reads = [Op::Get(&keys[0], &keys[1]), Op::Get(&keys[2], &keys[3])];
        self.view(self.etcd.transact(&[], &reads[..1 + usize::from(from.is_some())], &[]).await?)
    }

    fn view(&self, rows: Vec<Row>) -> Result<View, String> {
        let mut view = View::default();
        for row in rows {
            let unreadable = |error| format!("etcd's key {} cannot be read: {error}", row.key);
            let text = || String::from_utf8_lossy(&row.value).into_owned();
            match row.key.strip_prefix(&self.prefix).and_then(|rest| rest.split_once('/')) {
                Some(("state", "leader")) => {
                    view.leader = Some((serde_json::from_slice(&row.value).map_err(unreadable)?, row.created));
                }
                Some(("state", "head")) => {
                    view.head = Some(serde_json::from_slice(&row.value).map_err(unreadable)?);
                    view.head_revision = row.modified;
                }
                Some(("state", "ancestry")) => view.lineage = serde_json::from_slice(&row.value).map_err(unreadable)?,
                Some(("state", "successor")) => view.successor = Some(text().into()),
                Some(("state", other)) => {
                    view.nodes.extend(other.strip_prefix("nodes/").map(|node| (node.into(), text())))
                }
                Some(("log", offset)) => {
                    view.entries.extend(offset.parse().ok().map(|offset| (offset, Entry(row.value))))
                }
                _ => {}
            }
        }
        Ok(view)
    }

    /// Carries out the changes if the tests pass. Either way it returns the head and the leader after that.
    async fn change(&self, tests: &[Test<'_>], changes: Vec<Op<'_>>) -> Result<View, String> {
        let from = self.key("state/head");
        let to = self.key("state/nodes/");
        let then: Vec<_> = changes.into_iter().chain([Op::Get(&from, &to)]).collect();
        self.view(self.etcd.transact(tests, &then, &[Op::Get(&from, &to)]).await?)
    }

    pub async fn register(&self, node: &str, address: &str) -> Result<(), String> {
        let key = self.key(&format!("state/nodes/{node}"));
        let (lease, _) = self.etcd.grant(NODE_LEASE).await?;
        self.etcd.transact(&[], &[Op::PutLeased(&key, address.as_bytes(), lease)], &[]).await.map(drop)
    }

    /// Begins a new log, unless somebody leads or the head has changed since `seen`.
    pub async fn begin(&self, seen: Revision, head: &Head, lineage: &Lineage) -> Result<View, String> {
        let [leader, head_key, lineage_key] = ["state/leader", "state/head", LINEAGE].map(|name| self.key(name));
        let [from, to] = ["log/", "log0"].map(|name| self.key(name));
        let tests = [Test::Created(&leader, 0), Test::Modified(&head_key, seen)];
        let [head, lineage] = [to_json(head), to_json(lineage)];
        let changes = vec![Op::DeleteRange(&from, &to), Op::Put(&head_key, &head), Op::Put(&lineage_key, &lineage)];
        self.change(&tests, changes).await
    }

    /// Takes the lead, unless somebody has it or the head has changed since `seen`.
    pub async fn acquire(&self, seen: Revision, claim: &Claim, lease: LeaseId) -> Result<View, String> {
        let [leader, head, successor, lineage_key] =
            ["state/leader", "state/head", "state/successor", LINEAGE].map(|name| self.key(name));
        let tests = [Test::Created(&leader, 0), Test::Modified(&head, seen)];
        let [holder, lineage] = [to_json(&claim.holder), to_json(&claim.lineage)];
        let changes =
            vec![Op::PutLeased(&leader, &holder, lease), Op::Put(&lineage_key, &lineage), Op::Delete(&successor)];
        self.change(&tests, changes).await
    }

    pub async fn has_foreign_keys(&self) -> Result<bool, String> {
        Ok(self.etcd.has_keys(FOREIGN_KEYS[0]).await? || self.etcd.has_keys(FOREIGN_KEYS[1]).await?)
    }

    pub async fn is_marked_shared(&self) -> Result<bool, String> {
        self.etcd.has_keys((&self.key("shared"), &self.key("shared0"))).await
    }

    pub async fn mark_shared(&self) -> Result<(), String> {
        self.etcd.transact(&[], &[Op::Put(&self.key("shared"), &[])], &[]).await.map(drop)
    }

    /// Adds the entry, which `head` ends with, if `term` still leads and the head has not changed since `seen`.
    pub async fn append(&self, term: Revision, seen: Revision, entry: &Entry, head: &Head) -> Result<View, String> {
        let [leader, head_key] = ["state/leader", "state/head"].map(|name| self.key(name));
        let key = self.entry_key(head.end.offset - entry.span());
        let head = to_json(head);
        let tests = [Test::Created(&leader, term), Test::Modified(&head_key, seen)];
        self.change(&tests, vec![Op::Put(&key, &entry.0), Op::Put(&head_key, &head)]).await
    }

    /// Removes the entries before this offset.
    pub async fn trim(&self, term: Revision, offset: u64) -> Result<(), String> {
        let leader = self.key("state/leader");
        let from = self.entry_key(0);
        let to = self.entry_key(offset);
        self.change(&[Test::Created(&leader, term)], vec![Op::DeleteRange(&from, &to)]).await.map(drop)
    }

    /// Gives up the lead. Only the successor, if one is named, takes it while the lease lasts.
    pub async fn release(&self, term: Revision, lease: LeaseId, successor: Option<&str>) -> Result<(), String> {
        let [leader, successor_key] = ["state/leader", "state/successor"].map(|name| self.key(name));
        let mut changes = vec![Op::Delete(&leader)];
        changes.extend(successor.map(|node| Op::PutLeased(&successor_key, node.as_bytes(), lease)));
        self.change(&[Test::Created(&leader, term)], changes).await.map(drop)
    }
}
