//! Takes on new settings without dropping a connection, an order or spent budget.

use super::links::Link;
use super::{Account, Market};
use crate::engine::settings::AccountSettings;
use crate::engine::shared::Shared;
use crate::protocol::Name;

impl Account {
    /// The settings' markets start with the present ones. Those that are not `listed` lose their orders and take no more.
    pub fn reload(&mut self, sh: &mut Shared, settings: AccountSettings, listed: &[Name]) {
        if let Err(error) = self.ask(sh, |venue, cx| venue.reconfigure(&settings.venue, cx)) {
            return tracing::error!(account = %settings.name, "the venue kept its settings: {error}");
        }
        self.settings = settings;
        let (profile, known) = (self.venue.profile(), self.markets.len());
        self.caps.resize(profile.caps.len(), Default::default());
        self.markets.resize_with(profile.markets.len(), Market::default);
        self.links.resize_with(profile.links.len(), || Link::new(sh.now));
        self.queues
            .resize_with(profile.markets.iter().map(|market| market.group + 1).max().unwrap_or(1), Default::default);
        self.market_ids = profile.markets.iter().enumerate().map(|(id, market)| (market.name.clone(), id)).collect();
        self.apply_profile(sh);
        self.drain_signals(sh);
        if self.markets.len() > known {
            self.sync.start_over(sh.now);
        }
        for id in 0..self.markets.len() {
            self.markets[id].unlisted = !listed.contains(&self.settings.venue.markets[id]);
            if self.markets[id].unlisted {
                self.cancel_all(sh, None, Some(id), "market_removed");
            }
        }
    }
}
