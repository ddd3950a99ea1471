//! What a reader of the history has to know beside the events. Like them, it is read beside a running daemon.

use std::path::Path;

use ordergate_records::{BOOKS, Catalog, Saved};
use rusqlite::OptionalExtension;

use super::{Failure, OpenError, meta, snapshot};

pub struct Outline {
    pub catalog: Catalog,
    /// The strategies whose oldest events are gone.
    pub pruned: Vec<String>,
    /// Whether there were strategies of which not even the name is left.
    pub has_forgotten: bool,
}

impl Outline {
    pub fn read(dir: &Path) -> Result<Outline, OpenError> {
        let db = snapshot::read(dir)?;
        let select = "SELECT body FROM checkpoints WHERE account = ?";
        let body = db.query_one(select, [BOOKS.as_str()], |row| row.get(0)).optional()?;
        let saved = Saved { checkpoints: Vec::from_iter(body.map(|body| (BOOKS, body))), ..Saved::default() };
        let catalog = Catalog::of(&saved).map_err(|cause| Failure { cause, damage: true })?;
        let mut names = db.prepare("SELECT name FROM strategies WHERE pruned_seq > 0 ORDER BY name")?;
        let pruned = names.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
        Ok(Outline { catalog, pruned, has_forgotten: meta(&db, "forgotten_seq")?.is_some_and(|seq| seq > 0) })
    }
}
