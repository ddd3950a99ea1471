//! Keeps etcd from filling up with the history of the cluster's keys.
//!
//! etcd drops history only for all keys at once. So by default the leader has it do that only as long as no other program
//! is seen to use it, and otherwise says in time that it is filling up.

use std::cell::Cell;
use std::convert::Infallible;
use std::time::Duration;

use ordergate_base::time::secs;
use tokio::time::sleep;

use super::etcd::Revision;
use super::log::{FOREIGN_KEYS, Log};
use super::node_state::NodeState;
use super::watch::Watched;
use crate::config::cluster::Compact;

/// A revision stays at least this long, by when a watch has told of it.
const ROUND: Duration = secs(2);
/// etcd's own default, for a member that does not tell its quota.
const USUAL_QUOTA: u64 = 2 << 30;

pub(super) struct Compactor<'a> {
    node_state: &'a NodeState,
    log: &'a Log,
    /// The history begins here, as far as is known.
    compacted: Cell<Revision>,
}

enum Company {
    Seen,
    NotYet,
}

impl<'a> Compactor<'a> {
    pub fn new(node_state: &'a NodeState, log: &'a Log) -> Compactor<'a> {
        Compactor { node_state, log, compacted: Cell::new(1) }
    }

    /// `latest` gives the revision of the latest record.
    pub async fn run(&self, latest: impl Fn() -> Revision) -> Infallible {
        let mut is_shared = false;
        loop {
            match self.node_state.settings().compact {
                Compact::Always => self.round(latest()).await,
                Compact::WhileAlone if !is_shared => match self.compact_while_alone(&latest).await {
                    Ok(Company::Seen) => {
                        tracing::warn!(
                            "other programs use this etcd, so its history is not compacted; \
                             etcd needs `--auto-compaction-retention`, or it will fill up"
                        );
                        is_shared = true;
                    }
                    Ok(Company::NotYet) => {}
                    Err(_) => sleep(ROUND).await,
                },
                Compact::WhileAlone | Compact::Never => sleep(ROUND).await,
            }
        }
    }

    async fn round(&self, revision: Revision) {
        sleep(ROUND).await;
        self.compact(revision).await;
    }

    async fn compact(&self, revision: Revision) {
        // It fails if another cluster on this etcd has compacted further.
        if revision > self.compacted.get() && self.log.etcd.compact(revision).await.is_ok() {
            self.compacted.set(revision);
        }
    }

    /// A key that has been deleted has a history too, and only a watch shows that.
    async fn compact_while_alone(&self, latest: impl Fn() -> Revision) -> Result<Company, String> {
        if self.log.is_marked_shared().await? {
            return Ok(Company::Seen);
        }
        let company = if self.log.has_foreign_keys().await? {
            Company::Seen
        } else {
            let before_ours = self.watch(FOREIGN_KEYS[0]).await?;
            let after_ours = self.watch(FOREIGN_KEYS[1]).await?;
            tokio::select! {
                biased;
                company = before_ours => company?,
                company = after_ours => company?,
                company = self.compact_while_watched(latest) => company?,
            }
        };
        if matches!(company, Company::Seen) {
            self.log.mark_shared().await?;
        }
        Ok(company)
    }

    /// Returns once etcd has begun the watch. What it returns ends with the watch's first news.
    async fn watch(&self, keys: (&str, &str)) -> Result<impl Future<Output = Result<Company, String>>, String> {
        let watch = self.log.etcd.watch(keys, self.compacted.get()).await?;
        Ok(async {
            match watch.first_news().await? {
                Watched::Written => Ok(Company::Seen),
                Watched::Compacted(revision) => {
                    self.compacted.set(revision);
                    Ok(Company::NotYet)
                }
            }
        })
    }

    async fn compact_while_watched(&self, latest: impl Fn() -> Revision) -> Result<Company, String> {
        let watched = self.log.etcd.endpoint();
        loop {
            let revision = latest();
            sleep(ROUND).await;
            if self.log.has_foreign_keys().await? {
                return Ok(Company::Seen);
            }
            // The watches may be silent only because their member is.
            if self.log.etcd.endpoint() != watched || self.node_state.settings().compact != Compact::WhileAlone {
                return Ok(Company::NotYet);
            }
            self.compact(revision).await;
        }
    }

    /// A full etcd takes no writes from anybody, so half of its quota is a problem of the leader's.
    pub async fn watch_space(&self) -> Infallible {
        let mut quota = None;
        loop {
            sleep(ROUND).await;
            let Ok(used) = self.log.etcd.bytes_in_use().await else { continue };
            if quota.is_none() {
                quota = self.log.etcd.quota().await.ok().map(|told| told.unwrap_or(USUAL_QUOTA));
            }
            let shortage = shortage(used, quota.unwrap_or(USUAL_QUOTA));
            self.node_state.update_own(|own| {
                if let (None, Some(text)) = (&own.etcd_shortage, &shortage) {
                    tracing::error!("{text}");
                }
                own.etcd_shortage = shortage;
            });
        }
    }
}

fn shortage(used: u64, quota: u64) -> Option<String> {
    let percent = used * 100 / quota.max(1);
    (percent >= 50).then(|| {
        format!(
            "etcd has used {percent}% of its {} MiB, and takes no records once it is full; give it a short \
             `--auto-compaction-retention`, or set `cluster.compact = true` if no other program needs its history",
            quota >> 20
        )
    })
}
