//! Answers a client while no leader is in reach: an operator gets the node's status, and a strategy the cause.

use std::io;

use ordergate_base::lines::parse::{Parsed, parse};
use ordergate_protocol::{self as protocol, Error, Reply, Request};
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

use super::clients::Clients;
use super::passing::read_piece;

/// It ends once there is a leader, so that the client connects again.
pub(super) async fn serve(clients: &Clients, stream: UnixStream, (uid, _): (u32, u32), error: Error) -> io::Result<()> {
    let node_state = &clients.node_state;
    let mut stream = BufReader::new(stream);
    let was_leaderless = matches!(node_state.route(), super::node_state::Route::None(_));
    let converse = async {
        let mut line = Vec::new();
        while read_piece(&mut stream, &mut line).await? > 0 {
            let Some(Parsed { id, request }) = parse(&line) else { continue };
            let reply = match request {
                Ok(Request::Hello(hello)) if hello.strategy.is_none() => {
                    Reply { protocol: Some(protocol::VERSION), ..Reply::ok() }
                }
                Ok(Request::Ping) => Reply::ok(),
                Ok(Request::Status) => Reply { gateway: Some(Box::new(clients.status())), ..Reply::ok() },
                Ok(Request::Reload) => clients.answer_reload(uid),
                Ok(_) => error.clone().into(),
                Err(error) => error.into(),
            };
            stream.write_all(&reply.to_line(id.as_ref())).await?;
        }
        Ok(())
    };
    let change = async {
        // A leader that refuses this node's clients is tried again after a while.
        if was_leaderless { node_state.until_leader().await } else { tokio::time::sleep(node_state.patience()).await }
    };
    tokio::select! {
        result = converse => result,
        () = change => Ok(()),
        () = clients.until_strategies_must_go() => Ok(()),
    }
}
