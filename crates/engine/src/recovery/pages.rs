//! One listing that is being read page by page.

use ordergate_venue::Query;
use rustc_hash::FxHashSet;

const MAX_PAGES: usize = 5000;

pub(super) struct Pages {
    query: Query,
    awaited: bool,
    cursors: FxHashSet<String>,
}

impl Pages {
    pub fn new(first: Query) -> Pages {
        Pages { query: first, awaited: false, cursors: FxHashSet::default() }
    }

    /// The page to ask for, unless one is awaited.
    pub fn wanted(&self) -> Option<Query> {
        (!self.awaited).then(|| self.query.clone())
    }

    pub fn on_sent(&mut self) {
        self.awaited = true;
    }

    /// A page has come, with the cursor of the next. Returns whether it was the last.
    pub fn turn(&mut self, next: Option<String>) -> Result<bool, String> {
        self.awaited = false;
        let Some(next) = next else { return Ok(true) };
        if !self.cursors.insert(next.clone()) || self.cursors.len() > MAX_PAGES {
            return Err("its pages go round in a circle".into());
        }
        if let Query::OpenOrders { cursor, .. } | Query::Fills { cursor, .. } | Query::Positions { cursor, .. } =
            &mut self.query
        {
            *cursor = Some(next);
        }
        Ok(false)
    }
}
