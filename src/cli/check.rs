//! `ordergate check`.

use anyhow::anyhow;

use super::say;
use super::table::{Table, span};
use crate::base::time::millis;
use crate::config::Config;
use crate::venue;

pub(super) fn run(config: &Config) -> anyhow::Result<()> {
    say(format_args!("socket {}\nstate  {}", config.socket.display(), config.state_dir.display()))?;
    for account in &config.engine.accounts {
        let venue = venue::new(&account.venue).map_err(|error| anyhow!(error))?;
        let profile = venue.profile();
        let mut budgets = Table::new(&["budget", "limit", "window", "counted for"]);
        for budget in &profile.budgets {
            budgets.row(&[
                &budget.name,
                &budget.limit,
                &span(millis(budget.window)),
                if budget.per_host { &"the host" } else { &"the account" },
            ]);
        }
        let mut caps = Table::new(&["open orders", "limit"]);
        profile.caps.iter().for_each(|cap| caps.row(&[&cap.name, &cap.limit]));
        let assumed = if account.venue.tier.is_none() { " until the venue says otherwise" } else { "" };
        say(format_args!(
            "\naccount {}: {}, tier {}{assumed}\n{budgets}{caps}",
            account.name, account.venue.venue, profile.tier
        ))?;
    }
    say("the config is valid")
}
