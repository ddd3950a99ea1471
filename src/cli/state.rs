//! `markets`, `positions` and `balances`.

use anyhow::ensure;
use clap::Args;
use ordergate_base::text::printable_json;
use ordergate_protocol::{ErrorCode, Hello, Name, Reply, Request, StateQuery};
use serde::Serialize;
use serde_json::json;

use super::admin::warn;
use super::orders::Account;
use super::say;
use super::table::{Table, or_dash, span};

#[derive(Args)]
pub(super) struct Options {
    /// One JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    account: Account,
}

/// One command's replies, by account.
struct Replies {
    replies: Vec<(Name, Reply)>,
    failures: usize,
    json: bool,
}

impl Replies {
    /// An account that cannot be read does not hide the others. A market is looked for in all of them.
    async fn fetch(options: &Options, request: impl Fn(StateQuery) -> Request) -> anyhow::Result<Replies> {
        let mut client = options.account.socket.connect(Hello::observer()).await?;
        let mut replies = Vec::new();
        let mut errors = Vec::new();
        for account in options.account.all(&mut client).await? {
            match options.account.call_as_anybody(&mut client, request(StateQuery::new(&account))).await {
                Ok(reply) => replies.push((account, reply)),
                Err(error) => errors.push(error),
            }
        }
        if replies.is_empty()
            && let Some(error) = errors.pop()
        {
            errors.iter().try_for_each(|error| warn(&format!("{error:#}")))?;
            return Err(error);
        }
        let code = |error: &anyhow::Error| error.downcast_ref::<ordergate_client::Error>()?.code();
        errors.retain(|error| code(error) != Some(ErrorCode::UnknownMarket));
        errors.iter().try_for_each(|error| warn(&format!("{error:#}")))?;
        Ok(Replies { replies, failures: errors.len(), json: options.json })
    }

    /// `cells` are those between the account and the age.
    fn show<Row: Serialize>(
        &self,
        (what, head): (&str, &[&str]),
        rows: impl Fn(&Reply) -> &Option<Vec<Row>>,
        cells: impl Fn(&Row) -> Vec<String>,
    ) -> anyhow::Result<()> {
        let mut table = Table::new(&[&["account"], head, &["age"]].concat());
        for (account, reply) in &self.replies {
            for row in rows(reply).iter().flatten() {
                if self.json {
                    let mut row = json!(row);
                    row["account"] = json!(account);
                    row["age_ms"] = json!(reply.age_ms);
                    row["stale"] = reply.stale.into();
                    say(printable_json(&row.to_string()))?;
                } else {
                    table.push(
                        [account.to_string()].into_iter().chain(cells(row)).chain([or_dash(reply.age_ms.map(span))]),
                    );
                }
            }
            if let Some(warning) = &reply.warning {
                warn(warning)?;
            }
        }
        let is_complete = self.failures == 0 && self.replies.iter().all(|(_, reply)| !reply.stale);
        match table.to_string().trim_matches('\n') {
            "" if !self.json && is_complete => say(format_args!("no {what}"))?,
            "" => {}
            text => say(text)?,
        }
        ensure!(is_complete, "some of the {what} are out of date or missing");
        Ok(())
    }
}

pub(super) async fn markets(options: &Options, market: Option<Name>) -> anyhow::Result<()> {
    let replies =
        Replies::fetch(options, |query| Request::Markets(StateQuery { market: market.clone(), ..query })).await?;
    let head = ["market", "state", "tick", "step", "min_qty", "max_qty", "min_value"];
    replies.show(
        ("markets", &head),
        |reply| &reply.markets,
        |row| {
            let rules = [row.tick, row.step, row.min_qty, row.max_qty, row.min_value].map(or_dash);
            [row.market.to_string(), row.state.word().into()].into_iter().chain(rules).collect()
        },
    )
}

pub(super) async fn positions(options: &Options, market: Option<Name>, strategy: Option<Name>) -> anyhow::Result<()> {
    let request =
        |query| Request::Positions(StateQuery { market: market.clone(), strategy: strategy.clone(), ..query });
    let head = ["market", "leg", "qty", "own", "entry_price"];
    Replies::fetch(options, request).await?.show(
        ("positions", &head),
        |reply| &reply.positions,
        |row| {
            let own = or_dash(strategy.as_ref().map(|_| row.own));
            vec![
                row.market.to_string(),
                or_dash(row.position_index),
                row.qty.to_string(),
                own,
                or_dash(row.entry_price),
            ]
        },
    )
}

pub(super) async fn balances(options: &Options) -> anyhow::Result<()> {
    let head = ["asset", "total", "available", "borrowed"];
    Replies::fetch(options, Request::Balances).await?.show(
        ("balances", &head),
        |reply| &reply.balances,
        |row| vec![row.asset.to_string(), row.total.to_string(), row.available.to_string(), row.borrowed.to_string()],
    )
}
