//! The account's list of markets, which grows under a wildcard, and the listings that cover them.
//!
//! A wildcard has a place in the list, like a market. Its scope is its whole category.

use std::collections::BTreeSet;

use ordergate_base::json::object::Object;
use ordergate_protocol::Name;
use ordergate_venue::wildcard::is_symbol;
use ordergate_venue::{Cx, MarketId, Query, Signal};

use super::checks::Spot;
use super::{Bybit, Category, Market};

/// Bybit has far fewer, and so has any account.
const MAX_MARKETS: usize = 10_000;

/// One request of a listing.
pub(super) struct Page<'a> {
    pub category: Category,
    pub filter: Option<(&'static str, &'a str)>,
    /// Bybit's own.
    pub cursor: Option<&'a str>,
    /// Bybit lists some categories only coin by coin. These coins are still to come, this page's own first.
    coins: Vec<&'a str>,
}

impl Page<'_> {
    pub fn parameters(&self) -> Vec<(&str, &str)> {
        [("category", self.category.name())].into_iter().chain(self.filter).collect()
    }

    /// The cursor that the engine keeps. Where the listing goes coin by coin, it begins with the coin.
    pub fn next(&self, of_bybit: Option<String>) -> Option<String> {
        match (self.coins.first(), of_bybit) {
            (None, cursor) => cursor,
            (Some(coin), Some(cursor)) => Some(format!("{coin} {cursor}")),
            (Some(_), None) => self.coins.get(1).map(|coin| format!("{coin} ")),
        }
    }
}

impl Market {
    fn parse(name: &str) -> Option<Market> {
        let (category, symbol) = name.split_once(':').filter(|(_, symbol)| is_symbol(symbol) || *symbol == "*")?;
        Some(Market {
            category: Category::parse(category)?,
            symbol: symbol.into(),
            instrument: None,
            asks_pre_market: false,
            is_unproven: false,
            spot: Spot::default(),
            ticker: Default::default(),
        })
    }

    pub(super) fn is_wildcard(&self) -> bool {
        self.symbol == "*"
    }

    /// The parameter that narrows a listing of its category down to one that covers it.
    fn filter(&self) -> Option<(&'static str, &str)> {
        match self.category {
            _ if self.is_wildcard() => None,
            Category::Spot => None,
            Category::Option => Some(("baseCoin", self.coin())),
            Category::Linear if self.symbol.ends_with("USDT") => Some(("settleCoin", "USDT")),
            _ => Some(("symbol", &self.symbol)),
        }
    }
}

impl Bybit {
    /// Adds a market or a wildcard to the end of the list. What it gets depends only on those before it.
    pub(super) fn push_market(&mut self, name: &Name) -> Result<(), String> {
        let market = Market::parse(name).ok_or_else(|| {
            format!("markets: `{name}` is not a Bybit market name such as linear:BTCUSDT, or a category such as spot:*")
        })?;
        let id = self.markets.len();
        let category = market.category;
        let scope = self.scope_for(&market).unwrap_or_else(|| {
            self.scopes.push(id);
            self.scopes.len() - 1
        });
        self.profile.scopes = self.scopes.len();
        self.market_terms.add(&mut self.profile, &market, name, scope);
        if market.is_wildcard() {
            self.wildcards[category as usize] = Some(id);
        } else {
            self.market_ids[category as usize].insert(market.symbol.clone(), id);
        }
        self.markets.push(market);
        self.settings.markets.push(name.clone());
        Ok(())
    }

    fn scope_for(&self, market: &Market) -> Option<usize> {
        if let Some(wildcard) = self.wildcards[market.category as usize] {
            return Some(self.profile.markets[wildcard].scope);
        }
        let is_alike = |first: &Market| first.category == market.category && first.filter() == market.filter();
        self.scopes.iter().position(|first| is_alike(&self.markets[*first]))
    }

    /// Takes on a market that a client has named.
    pub(super) fn take_on_named(&mut self, name: &str, cx: &mut Cx<'_>) {
        let Some(market) = Market::parse(name) else { return };
        let known = self.markets.len();
        self.take_on_symbol(market.category, &market.symbol, cx);
        for added in &mut self.markets[known..] {
            added.is_unproven = true;
        }
    }

    /// Does nothing for a market that is known, or that no wildcard of the config covers.
    fn take_on_symbol(&mut self, category: Category, symbol: &str, cx: &mut Cx<'_>) {
        let is_in_force = |id: MarketId| !self.settings.dropped.contains(&self.profile.markets[id].name);
        let is_covered = self.wildcards[category as usize].is_some_and(is_in_force) && is_symbol(symbol);
        if !is_covered || self.market_id(category, symbol).is_some() {
            return;
        }
        if self.markets.len() >= MAX_MARKETS {
            let text = format!("{MAX_MARKETS} markets are taken on, so {symbol} is not followed; restart the gateway");
            return cx.emit(Signal::Warn(text));
        }
        if self.push_market(&format!("{}:{symbol}", category.name()).into()).is_ok() {
            cx.emit(Signal::MarketsTakenOn);
        }
    }

    /// Takes on the market of a row of orders, fills or positions. Call it before the row is read.
    pub(super) fn take_on_row(&mut self, row: &Object<'_>, category: Category, cx: &mut Cx<'_>) {
        if self.wildcards[category as usize].is_none() {
            return;
        }
        let is_flat = row.amount("size").is_some_and(|size| size.is_zero());
        if !is_flat {
            self.take_on_symbol(category, &row.text("symbol"), cx);
        }
    }

    /// `None` unless the query is for a page of a listing.
    pub(super) fn page<'a>(&'a self, query: &'a Query) -> Option<Page<'a>> {
        let (Query::OpenOrders { scope, cursor }
        | Query::Fills { scope, cursor, .. }
        | Query::Positions { scope, cursor }) = query
        else {
            return None;
        };
        let first = &self.markets[self.scopes[*scope]];
        let is_of_fills = matches!(query, Query::Fills { .. });
        let category = first.category;
        let cursor = cursor.as_deref();
        let (key, coins) = match category {
            Category::Linear if first.is_wildcard() && !is_of_fills => ("settleCoin", BTreeSet::from(["USDC", "USDT"])),
            // Without a coin Bybit lists only the fills in BTC.
            Category::Option if first.is_wildcard() && is_of_fills => ("baseCoin", self.option_coins()),
            _ => {
                // The list of fills has no filter by settlement coin.
                let filter = first.filter().filter(|(name, _)| !(is_of_fills && *name == "settleCoin"));
                return Some(Page { category, filter, cursor, coins: Vec::new() });
            }
        };
        let (from, cursor) = cursor.and_then(|cursor| cursor.split_once(' ')).unwrap_or_default();
        let coins: Vec<_> = coins.into_iter().filter(|coin| *coin >= from).collect();
        let filter = coins.first().map(|coin| (key, *coin));
        let cursor = Some(cursor).filter(|text| !text.is_empty());
        Some(Page { category, filter, cursor, coins })
    }

    /// Those of expired options too, for their last fills.
    fn option_coins(&self) -> BTreeSet<&str> {
        let options = self.markets.iter().filter(|market| market.category == Category::Option && !market.is_wildcard());
        options.filter(|market| !market.is_unproven).map(Market::coin).collect()
    }
}
