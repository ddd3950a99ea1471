//! The WebSocket, HTTP and TLS drivers. They move bytes, and never send or retry on their own.

mod http;
mod ws;

use rustc_hash::FxHashMap;
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, spawn_local};

pub(crate) use self::http::{Http, crypto};
use crate::wire::{NetAction, NetEvent, SocketId};

/// Frames that may wait for one socket. The budgets keep a live one far below this.
const SEND_QUEUE: usize = 8192;

/// Where events go, each with the index of its account.
pub(crate) type Events = mpsc::Sender<(usize, NetEvent)>;

pub(crate) struct Net {
    /// By account.
    clients: Vec<Http>,
    sockets: FxHashMap<SocketId, (mpsc::Sender<String>, AbortHandle)>,
    events: Events,
}

impl Net {
    pub fn new(roots: &[Option<String>], events: Events) -> anyhow::Result<Net> {
        let clients = roots.iter().map(|roots| Http::new(roots.as_deref())).collect::<anyhow::Result<_>>()?;
        Ok(Net { clients, sockets: FxHashMap::default(), events })
    }

    pub fn act(&mut self, account: usize, action: NetAction) {
        match action {
            NetAction::Dial(id, request) => {
                self.sockets.retain(|_, (frames, _)| !frames.is_closed());
                let (frames, outgoing) = mpsc::channel(SEND_QUEUE);
                let task = spawn_local(ws::run(
                    self.clients[account].clone(),
                    request,
                    outgoing,
                    (account, id),
                    self.events.clone(),
                ));
                self.sockets.insert(id, (frames, task.abort_handle()));
            }
            NetAction::Send(id, text) => {
                if let Some((frames, task)) = self.sockets.get(&id)
                    && let Err(mpsc::error::TrySendError::Full(_)) = frames.try_send(text)
                {
                    task.abort();
                    self.sockets.remove(&id);
                    self.report(
                        account,
                        async move { NetEvent::Closed(id, "the venue does not take what is sent".into()) },
                    );
                }
            }
            // The task sees its queue end, says goodbye if it can, and stops.
            NetAction::Close(id) => drop(self.sockets.remove(&id)),
            NetAction::Http(id, request) => {
                let client = self.clients[account].clone();
                self.report(account, async move { NetEvent::Response(id, client.call(request).await) });
            }
            NetAction::DropHttp => self.clients[account].drop_connections(),
        }
    }

    fn report(&self, account: usize, event: impl Future<Output = NetEvent> + 'static) {
        let events = self.events.clone();
        spawn_local(async move { events.send((account, event.await)).await.ok() });
    }
}
