//! The layer's thread.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use ordergate_base::thread::JoinOnDrop;
use ordergate_base::time::ms;
use ordergate_io::block_on;
use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use crate::Settings;
use crate::bridge::{Bridge, bridge};
use crate::layer::{Clock, Layer, Outcomes};
use crate::listen::{Arrival, Door, Port, Stage};

/// How long the last answers may take to be written. A handover waits for it.
const LAST_ANSWERS_WAIT: Duration = ms(250);

pub struct Listener {
    pub socket: TcpListener,
    /// systemd keeps it open for the next process.
    pub outlives_us: bool,
}

/// Where the connections come from, with one item for each account that has a port.
pub enum Doors {
    Listeners(Vec<Listener>),
    Queues(Vec<mpsc::Receiver<Arrival>>),
}

/// It ends once the [`Bridge`] is dropped, and dropping this waits for that.
pub struct Thread {
    stage: watch::Sender<Stage>,
    /// Each connection holds a clone for as long as it speaks HTTP.
    talking: Arc<()>,
    _thread: JoinOnDrop,
}

impl Thread {
    /// Connections are no longer kept alive, and a port that outlives this process takes no new ones.
    pub fn begin_to_stop(&self) {
        self.stage.send_replace(Stage::Stopping);
    }

    /// Whether a connection may have a request that is still to be answered.
    pub fn is_talking(&self) -> bool {
        Arc::strong_count(&self.talking) > 1
    }
}

impl Doors {
    fn open(self) -> std::io::Result<Vec<Door>> {
        let open = |Listener { socket, outlives_us }| {
            Ok(Door::Listener { socket: tokio::net::TcpListener::from_std(socket)?, outlives_us })
        };
        match self {
            Doors::Listeners(listeners) => listeners.into_iter().map(open).collect(),
            Doors::Queues(queues) => Ok(queues.into_iter().map(Door::Queue).collect()),
        }
    }
}

/// `None` if no account has a port.
pub fn start(
    settings: &Settings,
    max_connections: usize,
    doors: Doors,
    outcomes: Outcomes,
) -> anyhow::Result<Option<(Bridge, Thread)>> {
    if settings.accounts.is_empty() {
        return Ok(None);
    }
    let (bridge, far) = bridge(settings.clone());
    let stage = watch::Sender::new(Stage::Serving);
    let talking = Arc::new(());
    let own_stage = stage.clone();
    let own_talking = Arc::downgrade(&talking);
    let serve = async move || {
        let (layer, work) = Layer::start(far, Clock::Host, outcomes);
        let port = |account| Port::new(&layer, account, max_connections, own_stage.subscribe(), own_talking.clone());
        let ports = layer.accounts.iter().map(port).zip(doors.open()?);
        let ports = join_all(ports.map(|(port, door)| spawn_local(port.serve(door))));
        spawn_local(work).await?;
        own_stage.send_replace(Stage::Stopping);
        layer.engine.give_up_waiting();
        // The trade sockets' last answers are still to be made.
        sleep(ms(20)).await;
        own_stage.send_replace(Stage::Ended);
        let _ = timeout(LAST_ANSWERS_WAIT, ports).await;
        Ok(())
    };
    let thread = JoinOnDrop::spawn("native-api", move || {
        if let Err(error) = block_on(serve()) {
            tracing::error!("the native API is not served: {error:#}");
        }
    })?;
    Ok(Some((bridge, Thread { stage, talking, _thread: thread })))
}
