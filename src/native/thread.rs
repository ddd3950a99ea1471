//! The layer's thread.

use std::net::TcpListener;
use std::thread::JoinHandle;

use anyhow::Context;
use tokio::task::spawn_local;

use super::bridge::{Bridge, FarEnd, bridge};
use super::layer::{Clock, Layer, Outcomes};
use super::{Settings, listen};
use crate::base::time::ms;
use crate::daemon::block_on;

/// It ends once its [`Bridge`] is dropped. Dropping this waits for that.
pub(crate) struct Thread(Option<JoinHandle<()>>);

impl Drop for Thread {
    fn drop(&mut self) {
        self.0.take().map(JoinHandle::join);
    }
}

/// `None` if no account has a port.
pub(crate) fn start(settings: &Settings, outcomes: Outcomes) -> anyhow::Result<Option<(Bridge, Thread)>> {
    if settings.accounts.is_empty() {
        return Ok(None);
    }
    let mut listeners = Vec::new();
    for account in &settings.accounts {
        let (name, address) = (&account.name, account.port.address);
        let listener = TcpListener::bind(address);
        let listener = listener.with_context(|| format!("accounts.{name}.native_api: cannot listen on {address}"))?;
        listener.set_nonblocking(true)?;
        tracing::info!("native API of {name} on {}", listener.local_addr()?);
        listeners.push(listener);
    }
    let (bridge, far) = bridge(settings.clone());
    let thread = std::thread::Builder::new().name("native-api".into()).spawn(move || {
        if let Err(error) = block_on(serve(far, listeners, outcomes)) {
            tracing::error!("the native API is not served: {error:#}");
        }
    })?;
    Ok(Some((bridge, Thread(Some(thread)))))
}

async fn serve(far: FarEnd, listeners: Vec<TcpListener>, outcomes: Outcomes) -> anyhow::Result<()> {
    let (layer, work) = Layer::start(far, Clock::Host, outcomes);
    for (account, listener) in layer.accounts.iter().zip(listeners) {
        spawn_local(listen::serve(layer.clone(), account.clone(), tokio::net::TcpListener::from_std(listener)?));
    }
    spawn_local(work).await?;
    // The last answers are still to be written.
    tokio::time::sleep(ms(20)).await;
    Ok(())
}
