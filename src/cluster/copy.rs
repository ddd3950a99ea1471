//! Carries a copy of the leader's journal to a node that the log cannot bring up to date.

use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;

use ordergate_journal::{Incoming, make_copy};
use tokio::io::AsyncWriteExt;
use tokio::sync::Mutex;

use super::link::{self, Link, Purpose};
use super::node_state::NodeState;
use super::roster::Leader;

const PIECE: usize = 256 << 10;

/// `turn` lets one copy be made at a time.
pub(super) async fn give(mut link: Link, dir: &Path, turn: Arc<Mutex<()>>) -> io::Result<()> {
    let turn = turn.lock_owned().await;
    let dir = dir.to_owned();
    let make = move || {
        let _turn = turn;
        make_copy(&dir).map_err(|failure| failure.cause)
    };
    let made = tokio::task::spawn_blocking(make).await?;
    link::send(&mut link, &made.as_ref().map(drop)).await?;
    let Ok(mut file) = made else { return Ok(()) };
    let mut piece = vec![0; PIECE];
    loop {
        let count = file.read(&mut piece)?;
        // An empty frame is the end.
        link::write_frame(&mut link, &[&piece[..count]]).await?;
        if count == 0 {
            return link.shutdown().await;
        }
    }
}

pub(super) async fn fetch(node_state: &NodeState, leader: &Leader, dir: &Path) -> Result<Incoming, String> {
    let mut link = link::dial(node_state, &leader.address, Purpose::Copy).await.map_err(|failure| failure.why)?;
    let receive = async {
        link::receive::<Result<(), String>>(&mut link).await?.map_err(io::Error::other)?;
        let mut copy = Incoming::new(dir)?;
        loop {
            match link::read_frame(&mut link).await? {
                piece if piece.is_empty() => return io::Result::Ok(copy),
                piece => copy.file.write_all(&piece)?,
            }
        }
    };
    tokio::select! {
        copy = receive => copy.map_err(|error| error.to_string()),
        () = node_state.until_leader_is_not(leader) => Err("it no longer leads".into()),
    }
}
