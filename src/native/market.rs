//! Bybit's names for markets, and the config's.

use smol_str::format_smolstr;

use super::answer::Refusal;
use crate::protocol::Name;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Category {
    Linear,
    Inverse,
    Option,
    Spot,
}

impl Category {
    pub const ALL: [Category; 4] = [Category::Linear, Category::Inverse, Category::Option, Category::Spot];

    /// It is the name of its public link, too.
    pub fn name(self) -> &'static str {
        ["linear", "inverse", "option", "spot"][self as usize]
    }

    pub fn parse(name: &str) -> Option<Category> {
        Category::ALL.into_iter().find(|category| category.name() == name)
    }

    pub fn required(name: Option<&str>) -> Result<Category, Refusal> {
        name.and_then(Category::parse)
            .ok_or_else(|| Refusal::invalid("`category` must be spot, linear, inverse or option"))
    }

    pub fn is_future(self) -> bool {
        matches!(self, Category::Linear | Category::Inverse)
    }

    /// What the names of its order budgets begin with.
    pub fn product(self) -> &'static str {
        if self.is_future() { "futures" } else { self.name() }
    }

    pub fn market(self, symbol: &str) -> Name {
        format_smolstr!("{}:{symbol}", self.name())
    }

    /// The symbol of a market of the config, if that is in this category.
    pub fn symbol_of(self, market: &str) -> Option<&str> {
        market.strip_prefix(self.name())?.strip_prefix(':')
    }
}

/// Which markets a listing or a cancel-all concerns.
pub(super) struct Scope {
    pub category: Category,
    pub symbol: Option<String>,
    pub base_coin: Option<String>,
    pub settle_coin: Option<String>,
}

impl Scope {
    /// The narrowest of the three decides, as it does at Bybit.
    pub fn covers(&self, market: &str) -> bool {
        let Some(symbol) = self.category.symbol_of(market) else { return false };
        match (&self.symbol, &self.base_coin, &self.settle_coin) {
            (Some(named), ..) => named == symbol,
            (_, Some(coin), _) => coin == base_coin(symbol),
            (.., Some(coin)) => self.category == Category::Spot || coin == settle_coin(self.category, symbol),
            _ => true,
        }
    }

    /// A futures request has to name one of the three.
    pub fn check(&self) -> Result<(), Refusal> {
        if self.category == Category::Linear && [&self.symbol, &self.base_coin, &self.settle_coin] == [&None; 3] {
            return Err(Refusal::invalid("give `symbol`, `baseCoin` or `settleCoin`"));
        }
        Ok(())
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
