//! The layer's thread.

use std::net::TcpListener;

use anyhow::Context;
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use super::Settings;
use super::bridge::{Bridge, FarEnd, bridge};
use super::layer::{Clock, Layer, Outcomes};
use super::listen::{self, Arrival, Door};
use crate::base::thread::JoinOnDrop;
use crate::base::time::ms;
use crate::daemon::block_on;

/// Each account's port.
pub(crate) fn bind(settings: &Settings) -> anyhow::Result<Vec<TcpListener>> {
    let mut listeners = Vec::new();
    for account in &settings.accounts {
        let (name, address) = (&account.name, account.port.address);
        let listener = crate::net::listen(address);
        let listener = listener.with_context(|| format!("accounts.{name}.native_api: cannot listen on {address}"))?;
        tracing::info!("native API of {name} on {}", listener.local_addr()?);
        listeners.push(listener);
    }
    Ok(listeners)
}

/// `None` if no account has a port. With `queues`, one for each, the connections come from those and no port is bound.
/// The thread ends once the [`Bridge`] is dropped.
pub(crate) fn start(
    settings: &Settings,
    max_connections: usize,
    queues: Option<Vec<mpsc::Receiver<Arrival>>>,
    outcomes: Outcomes,
) -> anyhow::Result<Option<(Bridge, JoinOnDrop)>> {
    if settings.accounts.is_empty() {
        return Ok(None);
    }
    let listeners = if queues.is_none() { bind(settings)? } else { Vec::new() };
    let (bridge, far) = bridge(settings.clone());
    let work = async move || {
        let mut doors: Vec<_> = queues.into_iter().flatten().map(Door::Queue).collect();
        for listener in listeners {
            doors.push(Door::Listener(tokio::net::TcpListener::from_std(listener)?));
        }
        serve(far, doors, max_connections, outcomes).await
    };
    let thread = JoinOnDrop::spawn("native-api", move || {
        if let Err(error) = block_on(work()) {
            tracing::error!("the native API is not served: {error:#}");
        }
    })?;
    Ok(Some((bridge, thread)))
}

async fn serve(far: FarEnd, doors: Vec<Door>, max_connections: usize, outcomes: Outcomes) -> anyhow::Result<()> {
    let (layer, work) = Layer::start(far, Clock::Host, outcomes);
    for (account, door) in layer.accounts.iter().zip(doors) {
        spawn_local(listen::serve(layer.clone(), account.clone(), door, max_connections));
    }
    spawn_local(work).await?;
    // The last answers are still to be written.
    tokio::time::sleep(ms(20)).await;
    Ok(())
}
