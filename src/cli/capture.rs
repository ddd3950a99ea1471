//! `capture`.

use std::time::Duration;

use anyhow::Context;
use clap::Args;
use ordergate_base::text::printable_json;
use ordergate_base::time::secs;
use ordergate_client::{Client, Message};
use ordergate_protocol::{Event, Hello, Name, Request, Subscription};
use tokio::sync::mpsc;

use super::{Socket, say};

/// Lines that may wait for standard output. Beyond that the gateway drops them, and says how many.
const BACKLOG: usize = 256;

#[derive(Args)]
pub(super) struct Options {
    /// Stop after this long, as in 30s [default: at Ctrl-C]
    #[arg(long = "for", value_name = "TIME", value_parser = humantime::parse_duration)]
    length: Option<Duration>,
    /// Only this account
    #[arg(long)]
    account: Option<Name>,
    #[command(flatten)]
    socket: Socket,
}

pub(super) async fn run(options: &Options) -> anyhow::Result<()> {
    let mut client = options.socket.connect(Hello::observer()).await?;
    // The first seconds after a restart are often the ones that matter.
    client.reconnect_for(secs(60));
    let accounts = match &options.account {
        Some(account) => vec![account.clone()],
        None => super::status::fetch(&mut client).await?.accounts.into_keys().collect(),
    };
    for account in accounts {
        let subscription = Request::Subscribe(Subscription::new(&account, "", "traffic"));
        client.call(subscription).await.with_context(|| format!("cannot capture {account}"))?;
    }
    // On a thread, so that a pipe which nobody reads does not keep the command from ending.
    let (lines, mut waiting) = mpsc::channel::<String>(BACKLOG);
    let printer = tokio::task::spawn_blocking(move || std::iter::from_fn(|| waiting.blocking_recv()).try_for_each(say));
    let copied = tokio::select! {
        copied = copy(&mut client, lines) => copied,
        () = tokio::time::sleep(options.length.unwrap_or(Duration::MAX)) => Ok(()),
        _ = tokio::signal::ctrl_c() => Ok(()),
    };
    let joined = tokio::time::timeout(secs(2), printer).await.context("the last lines were not read")?;
    let printed = joined?;
    printed?;
    copied
}

/// Ends when the printer has.
async fn copy(client: &mut Client, lines: mpsc::Sender<String>) -> anyhow::Result<()> {
    loop {
        if let Message::Event(Event::Data(event)) = client.next().await?
            && lines.send(printable_json(&event.data.to_string())).await.is_err()
        {
            return Ok(());
        }
    }
}
