//! `ordergate handover`.

use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use clap::Args;
use ordergate_base::text::printable;
use ordergate_base::time::{ms, secs};
use ordergate_client::Client;
use ordergate_protocol::{AccountState, ErrorCode, Handover, Hello, Name, Request, Status};

use super::{Socket, admin, say, status};

const PATIENCE: Duration = secs(30);

#[derive(Args)]
pub(super) struct Options {
    /// The standby that is to lead [default: the leader chooses]
    #[arg(long, value_name = "NODE")]
    to: Option<Name>,
    #[command(flatten)]
    socket: Socket,
}

pub(super) async fn run(options: Options) -> anyhow::Result<()> {
    let mut client = options.socket.connect(Hello::observer()).await?;
    client.reconnect_for(PATIENCE);
    say(hand_over(&mut client, options.to).await?)
}

fn leader(status: &Status) -> Option<&Name> {
    status.cluster.as_ref().filter(|cluster| cluster.problem.is_none())?.leader.as_ref()
}

/// Returns what has happened, once the new leader trades on every account that the old one did.
pub(super) async fn hand_over(client: &mut Client, to: Option<Name>) -> anyhow::Result<String> {
    let before = status::fetch(client).await?;
    let old = before.cluster.as_ref().context("the gateway's config has no [cluster]")?.leader.clone();
    if let Some(node) = to.as_ref().filter(|node| leader(&before) == Some(node)) {
        return Ok(format!("{node} leads already"));
    }
    let nodes = before.cluster.iter().flat_map(|cluster| &cluster.nodes);
    for (name, node) in
        nodes.filter(|(name, node)| !node.config_differs.is_empty() && to.as_ref().is_none_or(|to| to == *name))
    {
        let parts = node.config_differs.join(", ");
        admin::warn(&format!("the config of {name} differs in {parts}; if it leads, that applies, as after a reload"))?;
    }
    let began = Instant::now();
    match client.call(Request::Handover(Handover { to: to.clone() })).await {
        // The end of the connection can overtake the reply.
        Err(error) if error.code() != Some(ErrorCode::OutcomeUnknown) => return Err(error.into()),
        _ => {}
    }
    loop {
        let now = status::fetch_any(client).await?;
        let waiting_for = match leader(&now).filter(|new| Some(*new) != old.as_ref()) {
            None => "no other node has taken the lead".to_owned(),
            Some(new) if to.as_ref().is_some_and(|wanted| wanted != new) => bail!("{new} has taken the lead instead"),
            Some(new) => match not_yet_trading(&before, &now) {
                Some(account) => format!("{new} leads, but {account}"),
                None => return Ok(format!("{new} leads, after {} ms", began.elapsed().as_millis())),
            },
        };
        if began.elapsed() > PATIENCE {
            bail!("after 30 s, {}; see `ordergate status`", printable(&waiting_for, 600));
        }
        tokio::time::sleep(ms(20)).await;
    }
}

fn not_yet_trading(before: &Status, now: &Status) -> Option<String> {
    let trades = |state| matches!(state, AccountState::Ready | AccountState::Throttled);
    before.accounts.iter().filter(|(_, old)| trades(old.state)).find_map(|(name, _)| match now.accounts.get(name) {
        Some(account) if trades(account.state) => None,
        Some(account) => {
            let cause = account.last_error.as_ref().map_or(String::new(), |cause| format!(": {cause}"));
            Some(format!("{name} is {}{cause}", account.state.word()))
        }
        None => Some(format!("its config has no account {name}")),
    })
}
