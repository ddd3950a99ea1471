//! Bybit's names for markets, and the config's.

use std::collections::BTreeSet;

use ordergate_native::modes::MarketSet;
use ordergate_native::{Call, Query, Refusal};
use ordergate_protocol::{Name, Request, StateQuery};
use smol_str::format_smolstr;

use super::query_of;
use crate::Category;

impl Category {
    pub fn required(name: Option<&str>) -> Result<Category, Refusal> {
        name.and_then(Category::parse)
            .ok_or_else(|| Refusal::invalid("`category` must be spot, linear, inverse or option"))
    }

    pub fn is_future(self) -> bool {
        matches!(self, Category::Linear | Category::Inverse)
    }

    /// What the names of its order budgets begin with.
    pub fn budget_prefix(self) -> &'static str {
        if self.is_future() { "futures" } else { self.name() }
    }

    pub fn market(self, symbol: &str) -> Name {
        format_smolstr!("{}:{symbol}", self.name())
    }

    /// The symbol of a market of the config, if that is in this category.
    pub fn symbol_of(self, market: &str) -> Option<&str> {
        market.strip_prefix(self.name())?.strip_prefix(':')
    }

    /// A market's category, and the query that names it.
    pub fn query_for(market: &str) -> Result<(Category, Query), Refusal> {
        let (category, symbol) = market.split_once(':').unwrap_or_default();
        let query = query_of([("category", category), ("symbol", symbol)]);
        Ok((Category::required(Some(category))?, query))
    }
}

/// Which markets a listing or a cancel-all concerns.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Scope {
    pub category: Category,
    pub symbol: Option<String>,
    pub base_coin: Option<String>,
    pub settle_coin: Option<String>,
    /// Those of the base coin, once they have been read. A spot symbol does not show where its first coin ends.
    spot_markets: Option<BTreeSet<Name>>,
}

impl Scope {
    pub fn new(
        category: Category,
        symbol: Option<String>,
        base_coin: Option<String>,
        settle_coin: Option<String>,
    ) -> Scope {
        Scope { category, symbol, base_coin, settle_coin, spot_markets: None }
    }

    pub fn of_query(query: &Query) -> Result<Scope, Refusal> {
        let [symbol, base_coin, settle_coin] =
            ["symbol", "baseCoin", "settleCoin"].map(|name| query.get(name).cloned());
        Ok(Scope::new(Category::required(query.get("category").map(String::as_str))?, symbol, base_coin, settle_coin))
    }

    /// The engine knows each market's coins, in a ban too.
    pub async fn read_spot_markets(&mut self, call: &Call) -> Result<(), Refusal> {
        let (Category::Spot, None, Some(coin)) = (self.category, &self.symbol, self.base_coin.as_deref()) else {
            return Ok(());
        };
        let reply = call.ask_as_admin(Request::Markets(StateQuery::new(&call.account.name))).await?;
        let mut markets = reply.markets.unwrap_or_default();
        markets.retain(|info| Category::Spot.symbol_of(&info.market).is_some_and(|symbol| symbol.starts_with(coin)));
        // Until a market's rules have been read, its symbol is all there is to go by.
        markets.retain(|info| info.base.as_ref().is_none_or(|base| base == coin));
        self.spot_markets = Some(markets.into_iter().map(|info| info.market).collect());
        Ok(())
    }

    /// A futures request has to name a symbol or a coin.
    pub fn check(&self) -> Result<(), Refusal> {
        if self.category == Category::Linear && [&self.symbol, &self.base_coin, &self.settle_coin] == [&None; 3] {
            return Err(Refusal::invalid("give `symbol`, `baseCoin` or `settleCoin`"));
        }
        Ok(())
    }
}

impl MarketSet for Scope {
    /// The narrowest of the symbol and the two coins decides, as it does at Bybit.
    fn covers(&self, market: &str) -> bool {
        let Some(symbol) = self.category.symbol_of(market) else { return false };
        match (&self.symbol, &self.base_coin, &self.settle_coin) {
            (Some(named), ..) => named == symbol,
            (_, Some(coin), _) => match &self.spot_markets {
                Some(markets) => markets.contains(market),
                None => coin == base_coin(symbol),
            },
            (.., Some(coin)) => self.category == Category::Spot || coin == settle_coin(self.category, symbol),
            _ => true,
        }
    }

    /// Whether some market is in both, of two scopes that each name a symbol or a settle coin.
    fn overlaps(&self, other: &Scope) -> bool {
        match (&self.symbol, &other.symbol) {
            (Some(symbol), _) => other.covers(&self.category.market(symbol)),
            (_, Some(symbol)) => self.covers(&other.category.market(symbol)),
            (None, None) => (self.category, &self.settle_coin) == (other.category, &other.settle_coin),
        }
    }
}

/// Of such symbols as ETHUSDT, ETHPERP, BTCUSDH27, BTCUSDT-26MAR27 and BTC-26MAR27-90000-C.
fn base_coin(symbol: &str) -> &str {
    let pair = symbol.split('-').next().unwrap_or_default();
    let quote_at = ["USD", "PERP"].into_iter().filter_map(|quote| pair.rfind(quote)).max();
    &pair[..quote_at.filter(|at| *at > 0).unwrap_or(pair.len())]
}

fn settle_coin(category: Category, symbol: &str) -> &str {
    if category == Category::Inverse {
        base_coin(symbol)
    } else if symbol.split('-').any(|part| part.ends_with("USDT")) {
        "USDT"
    } else {
        "USDC"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_symbol_gives_its_coins() {
        let symbols = ["ETHUSDT", "USDCUSDT", "ETHPERP", "BTCUSDT-26MAR27", "BTC-26MAR27", "BTC-26MAR27-90000-C-USDT"];
        assert_eq!(symbols.map(base_coin), ["ETH", "USDC", "ETH", "BTC", "BTC", "BTC"]);
        let settled = symbols.map(|symbol| settle_coin(Category::Linear, symbol));
        assert_eq!(settled, ["USDT", "USDT", "USDC", "USDT", "USDC", "USDT"]);
        assert_eq!(settle_coin(Category::Inverse, "BTCUSDH27"), "BTC");
    }
}
