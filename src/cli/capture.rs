//! `capture`.

use std::time::Duration;

use anyhow::Context;
use clap::Args;

use super::orders::Account;
use super::say;
use crate::base::text::printable_json;
use crate::client::{Client, Message};
use crate::protocol::{Event, Hello, Request, Subscription};

#[derive(Args)]
pub(super) struct Options {
    /// Stop after this long, as in 30s [default: at Ctrl-C]
    #[arg(long = "for", value_name = "TIME", value_parser = humantime::parse_duration)]
    length: Option<Duration>,
    #[command(flatten)]
    account: Account,
}

pub(super) async fn run(options: &Options) -> anyhow::Result<()> {
    let mut client = options.account.socket.connect(Hello::observer()).await?;
    // The first seconds after a restart are often the ones that matter.
    client.reconnect_for(crate::base::time::secs(60));
    for account in options.account.all(&mut client).await? {
        let subscription = Request::Subscribe(Subscription::new(&account, "", "traffic"));
        client.call(subscription).await.with_context(|| format!("cannot capture {account}"))?;
    }
    tokio::select! {
        error = copy(&mut client) => error,
        () = tokio::time::sleep(options.length.unwrap_or(Duration::MAX)) => Ok(()),
        _ = tokio::signal::ctrl_c() => Ok(()),
    }
}

async fn copy(client: &mut Client) -> anyhow::Result<()> {
    loop {
        if let Message::Event(Event::Data(event)) = client.next().await? {
            say(printable_json(&event.data.to_string()))?;
        }
    }
}
