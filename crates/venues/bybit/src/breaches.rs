//! Bybit's code for each trading rule that the gateway checks in its stead. Bots steer by these codes.

use ordergate_protocol::{Error, Place, Side};
use ordergate_venue::Placement;

use super::Category;

/// A rule that has a code of its own. For the others Bybit answers 10001.
#[derive(Clone, Copy)]
pub(super) enum Rule {
    Tick,
    Lot,
    QuoteStep,
    MaxQty,
    MinValue,
    PriceRange,
    Band,
    NewListing,
}

pub(super) struct Breach {
    rule: Option<Rule>,
    error: Error,
}

impl Rule {
    pub fn broken(self, error: Error) -> Breach {
        Breach { rule: Some(self), error }
    }

    pub fn check(self, verdict: Result<(), Error>) -> Result<(), Breach> {
        verdict.map_err(|error| self.broken(error))
    }

    fn code(self, category: Category, order: &Place) -> Option<u32> {
        let is_spot = category == Category::Spot;
        Some(match self {
            Rule::MinValue if !is_spot => 110094,
            Rule::PriceRange if !is_spot => 110003,
            _ if !is_spot => return None,
            Rule::Tick => 170134,
            Rule::Lot => 170137,
            Rule::QuoteStep => 170148,
            Rule::MaxQty => 170381,
            Rule::MinValue => 170140,
            Rule::PriceRange | Rule::Band if order.side == Side::Buy => 170193,
            Rule::PriceRange | Rule::Band => 170194,
            Rule::NewListing if order.is_conditional() => 170206,
            Rule::NewListing => 170159,
        })
    }
}

impl From<Error> for Breach {
    fn from(error: Error) -> Breach {
        Breach { rule: None, error }
    }
}

impl Breach {
    /// Only a bot's order gets the code, since to other strategies a `venue_code` means that the venue has answered.
    pub fn into_error(self, category: Category, order: &Placement) -> Error {
        let code = match self.rule {
            Some(rule) if order.native.is_some() => rule.code(category, order),
            _ => None,
        };
        Error { venue_code: code.map(|code| code.to_string().into()), ..self.error }
    }
}
