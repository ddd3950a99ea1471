//! Asks the gateway about one account, and places nothing.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use ordergate_base::time::{millis, ms, secs};
use ordergate_client::Client;
use ordergate_engine::AccountSettings;
use ordergate_protocol::{
    AccountState, AccountStatus, Hello, Inspect, MarketState, Name, Request, RestCall, StateQuery, Subscription,
};
use ordergate_venue::checkup::{Checkup, Probe};
use ordergate_venue::inspection::Inspection;
use ordergate_venue::wildcard::is_wildcard;
use ordergate_venue::{self as venue, Venue};
use serde_json::Value;
use tokio::time::Instant;

use super::report::Report;
use super::{network, verdicts};
use crate::cli::status::fetch;
use crate::net::Egress;

/// How long a gateway may take to connect.
const PATIENCE: Duration = secs(20);
const SLOW_ROUND_TRIP: Duration = ms(500);

pub(super) struct Patient<'a> {
    pub settings: &'a AccountSettings,
    /// Only for its hosts, probes and limits. It sends nothing.
    venue: Box<dyn Venue>,
    pub admin: Client,
    beside_daemon: bool,
}

impl<'a> Patient<'a> {
    pub async fn new(settings: &'a AccountSettings, socket: &Path, beside_daemon: bool) -> anyhow::Result<Patient<'a>> {
        let venue = venue::new(&settings.venue).map_err(|error| anyhow!(error))?;
        let admin = Client::connect(socket, Hello::observer()).await;
        let admin = admin.with_context(|| format!("cannot use the gateway at {}", socket.display()))?;
        Ok(Patient { settings, venue, admin, beside_daemon })
    }

    pub async fn status(&mut self) -> anyhow::Result<AccountStatus> {
        let mut status = fetch(&mut self.admin).await?;
        // Every account of a fenced leader is down, whatever its key and its network are like.
        if let Some(problem) = status.cluster.and_then(|cluster| cluster.problem) {
            bail!("the accounts cannot be checked until the cluster is mended: {problem}");
        }
        let status = status.accounts.remove(&self.settings.name);
        status.context("the running gateway has no such account; restart it, or name its own config with --config")
    }

    pub async fn inspect(&mut self) -> anyhow::Result<Inspection> {
        let reply = self.admin.call(Request::Inspect(Inspect::new(&self.settings.name))).await?;
        Ok(serde_json::from_value(reply.body.unwrap_or_default())?)
    }

    /// Reading a market under a wildcard takes it on. The status then shows what has come of that.
    pub async fn take_on(&mut self, market: &Name) {
        let query = StateQuery { market: Some(market.clone()), ..StateQuery::new(&self.settings.name) };
        _ = self.admin.call(Request::Markets(query)).await;
        let is_settled =
            |status: &AccountStatus| status.markets.get(market).is_none_or(|m| m.state != MarketState::Connecting);
        _ = self.settle(is_settled).await;
    }

    /// Has the gateway read the rules and the open orders again, since a key or a market may have been closed since it
    /// last did. Returns whether it could read the orders.
    async fn refresh(&mut self) -> anyhow::Result<bool> {
        let start = Instant::now();
        self.admin.call(Request::Inspect(Inspect { refresh: true, ..Inspect::new(&self.settings.name) })).await?;
        loop {
            tokio::time::sleep(ms(50)).await;
            let inspection = self.inspect().await?;
            let status = self.status().await?;
            let is_fresh = |age: Option<u64>| age.is_some_and(|age| age <= millis(start.elapsed()));
            let has_rules =
                inspection.markets.iter().all(|(name, market)| is_wildcard(name) || is_fresh(market.rules_age_ms));
            let has_orders = inspection.markets.values().any(|market| is_fresh(market.orders_age_ms));
            let patience = if status.last_error.is_some() && !has_orders { PATIENCE / 4 } else { PATIENCE };
            if (has_rules && has_orders) || start.elapsed() > patience {
                return Ok(has_orders);
            }
        }
    }

    /// The status once `is_settled` holds, or after [`PATIENCE`].
    async fn settle(&mut self, is_settled: impl Fn(&AccountStatus) -> bool) -> anyhow::Result<AccountStatus> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let status = self.status().await?;
            if is_settled(&status) || status.state == AccountState::Banned || Instant::now() > deadline {
                return Ok(status);
            }
            tokio::time::sleep(ms(50)).await;
        }
    }

    /// Returns whether the account is reachable and logged in.
    pub async fn examine(&mut self, egress: &Egress, report: &mut Report) -> anyhow::Result<bool> {
        let inspection = self.inspect().await?;
        let status = self.status().await?;
        verdicts::config(self.settings, &*self.venue, &status, &inspection, &mut report.checkup);
        if verdicts::is_banned(&status, &mut report.checkup) {
            return Ok(false);
        }
        if !network::check(self.venue.hosts(), egress, &mut report.checkup).await? {
            return Ok(false);
        }
        report.print()?;
        let status = self.settle(|status| status.markets.values().all(|m| m.state != MarketState::Connecting)).await?;
        if verdicts::is_banned(&status, &mut report.checkup) {
            return Ok(false);
        }
        let has_orders = if self.beside_daemon && status.state != AccountState::Down {
            self.refresh().await?
        } else {
            self.inspect().await?.markets.values().any(|market| market.orders_age_ms.is_some())
        };
        let inspection = self.inspect().await?;
        let status = self.status().await?;
        let logged_in = verdicts::login(&status, has_orders, &mut report.checkup);
        verdicts::clock(&inspection, &mut report.checkup);
        report.print()?;
        if logged_in {
            self.probe(&status, report).await?;
            verdicts::tier(self.settings, &status, &inspection, &mut report.checkup);
            verdicts::state(&status, &mut report.checkup);
        }
        // Without a login, a market that is down says nothing new.
        let is_down = |name| status.markets.get(name).is_some_and(|market| market.state == MarketState::Down);
        for (name, market) in inspection.markets.iter().filter(|(name, _)| logged_in || !is_down(*name)) {
            verdicts::market(self.beside_daemon, name, market, &status, &mut report.checkup);
        }
        report.print()?;
        if logged_in {
            self.check_sockets(&status, &mut report.checkup).await?;
        }
        report.print()?;
        Ok(logged_in)
    }

    async fn call(&mut self, probe: &Probe) -> Result<Value, String> {
        let query = probe.query.iter().map(|(name, value)| ((*name).into(), value.clone())).collect();
        let call = RestCall { query, ..RestCall::new(&self.settings.name, "GET", probe.path) };
        let reply = self.admin.call(Request::Rest(call)).await.map_err(|error| error.to_string())?;
        match (reply.status.unwrap_or(0), reply.body.unwrap_or_default()) {
            (status, body) if status == probe.status => Ok(body),
            (status, body) => Err(format!("HTTP {status}, {body}")),
        }
    }

    async fn probe(&mut self, status: &AccountStatus, report: &mut Report) -> anyhow::Result<()> {
        let probes = self.venue.probes();
        // The fastest of three leaves out a handshake, and a wait for budget.
        let mut fastest = Duration::MAX;
        for probe in probes.first().into_iter().cycle().take(3) {
            let start = Instant::now();
            if self.call(probe).await.is_ok() {
                fastest = fastest.min(start.elapsed());
            }
        }
        if fastest < SLOW_ROUND_TRIP {
            report.checkup.ok("round trip", format!("{fastest:.1?} by REST"));
        } else if fastest < Duration::MAX {
            let advice = "give orders a longer `ttl_ms`, or use a host nearer the venue";
            report.checkup.note("round trip", format!("{fastest:.1?} by REST, which is slow; {advice}"));
        }
        // A market that the venue does not list gets its own line.
        let is_unlisted = |name| status.markets.get(name).is_some_and(|market| market.state == MarketState::Unlisted);
        for probe in probes.iter().filter(|probe| !probe.market.as_ref().is_some_and(is_unlisted)) {
            match self.call(probe).await {
                Ok(body) => (probe.read)(&body, &mut report.checkup),
                Err(why) => {
                    report.checkup.fail(&probe.name, format!("{why}; check that the key may read {}", probe.path))
                }
            }
            report.print()?;
        }
        Ok(())
    }

    /// Sockets for market data are dialled only for a subscriber, so this subscribes once on each.
    async fn check_sockets(&mut self, status: &AccountStatus, checkup: &mut Checkup) -> anyhow::Result<()> {
        let mut links = BTreeSet::new();
        let mut subscriptions = Vec::new();
        for (market, name) in self.settings.venue.markets.iter().enumerate() {
            let is_trading = status.markets.get(name).is_some_and(|market| market.state == MarketState::Trading);
            if !is_trading || is_wildcard(name) {
                continue;
            }
            for channel in ["book", "trades"] {
                let link = self
                    .venue
                    .feed(market, channel)
                    .filter(|link| self.venue.profile().markets[market].reports != *link);
                if link.is_some_and(|link| links.insert(self.venue.profile().links[link].name.clone())) {
                    subscriptions.push(Subscription::new(&self.settings.name, name, channel));
                }
            }
        }
        for subscription in &subscriptions {
            self.admin.call(Request::Subscribe(subscription.clone())).await?;
        }
        let is_up = |status: &AccountStatus, name: &Name| status.connections.get(name).is_some_and(|link| link.is_up());
        let status = self.settle(|status| links.iter().all(|name| is_up(status, name))).await?;
        for subscription in subscriptions {
            self.admin.call(Request::Unsubscribe(subscription)).await?;
        }
        for name in status.connections.keys() {
            let line = format!("socket {name}");
            let why = status.last_error.as_deref().unwrap_or("no answer");
            if is_up(&status, name) {
                checkup.ok(&line, "up");
            } else {
                checkup.fail(&line, format!("not up: {why}; let WebSockets through the firewall and any proxy"));
            }
        }
        Ok(())
    }

    pub async fn check_limits(&mut self, report: &mut Report) -> anyhow::Result<()> {
        let status = self.status().await?;
        let inspection = self.inspect().await?;
        let checkup = &mut report.checkup;
        let settings = venue::Settings { tier: Some(status.tier.clone()), ..self.settings.venue.clone() };
        let venue = venue::new(&settings).map_err(|error| anyhow!(error))?;
        let mut agreeing = Vec::new();
        for budget in &venue.profile().budgets {
            let name = &budget.name;
            let ours = budget.limit;
            match inspection.stated_limits.get(name) {
                Some(stated) if *stated == ours => agreeing.push(format!("{name} {ours}")),
                Some(stated) => {
                    let in_force = status.budgets.get(name).map_or(ours, |budget| budget.limit);
                    let text = format!("the venue says {stated} where {ours} was expected, and {in_force} is in force");
                    checkup.note(&format!("limit {name}"), format!("{text}; correct `tier` or `limits`"));
                }
                None => {}
            }
        }
        if inspection.stated_limits.is_empty() {
            checkup
                .note("limits", "the venue has named none so far; `ordergate check` shows the ones that are assumed");
        } else if !agreeing.is_empty() {
            checkup.ok("limits", format!("the venue confirms {}", agreeing.join(", ")));
        }
        match status.unreadable + status.unknown_codes {
            0 => checkup.ok("messages", "all that the venue sent was understood"),
            count => {
                checkup.note("messages", format!("{count} were not understood; report it with `ordergate capture`"))
            }
        }
        Ok(())
    }
}
