//! Translates between the config's names for accounts, which the engine uses, and the names that their books are filed
//! under. No row is ever moved: a change of books is one record, which goes ahead of all that rest on it.

use std::collections::BTreeSet;

use bytes::Bytes;
use ordergate_base::text::listed;
use ordergate_protocol::{Name, Scope};
use ordergate_records::books::{Books, Catalog, Holder};
use ordergate_records::format::{Entry, OrderEntry, entries, read_order};
use ordergate_records::{History, HoldRow, LEDGERS, Record, Saved, Span, SpendRow, TradeRow, split_key};

/// Each account of the config with its books, as the last start left them.
pub struct Filing {
    accounts: Vec<(Name, Books)>,
    /// Whether any is filed under another name than its own.
    has_aliases: bool,
    /// They have to reach the journal before any other.
    first_records: Vec<Record>,
}

/// What a login is kept under. Each node of a cluster has its own, so it cannot rest on the catalog.
pub fn login_name(account: &str, identity: &str) -> Name {
    format!("{account}#{identity}").into()
}

/// Up to format 5, the key of a shared budget has the venue where it now has the identity.
fn inherited_key(key: &str, identity: &str) -> Option<Name> {
    let (venue, _) = identity.split_once(':')?;
    let rest = match key.split_once('/')? {
        ("host", rest) => rest,
        ("address", rest) => rest.split_once('/')?.1,
        _ => return None,
    };
    let scope = key.strip_suffix(rest)?;
    let budget = rest.strip_prefix(venue)?.strip_prefix('/')?;
    Some(format!("{scope}{identity}/{budget}").into())
}

/// An order that is stored as JSON names its account itself.
fn with_account(body: Vec<u8>, account: &str, client_order_id: &str) -> Vec<u8> {
    match read_order(account, client_order_id, &body) {
        Ok(mut order) if order.place.account != account => {
            order.place.to_mut().account = account.into();
            serde_json::to_vec(&order).expect("an order has no maps")
        }
        _ => body,
    }
}

/// The open positions and orders that are filed under this name, for the log.
fn describe_open(saved: &Saved, filed_as: &str) -> String {
    let positions = saved.positions.iter().map(|row| &row.position).filter(|row| row.account == filed_as);
    let orders = saved.orders.iter().filter(|row| row.account == filed_as);
    format!(
        "open positions: {}; open orders: {}",
        listed(positions.map(|row| format!("{} in {} for {}", row.qty, row.market, row.strategy))),
        listed(orders.map(|row| format!("{:?} of {}", row.client_order_id, row.strategy))),
    )
}

impl Filing {
    /// Gives each holder its books, and leaves in `saved` what the engine is to start on, under the config's names.
    pub fn open(saved: &mut Saved, holders: &[Holder], is_guest: bool) -> Filing {
        let before = Catalog::of(saved).unwrap_or_else(|damage| {
            saved.loss = Some(damage);
            Catalog::default()
        });
        let found = before.find(holders, saved);
        let mut after = before.clone();
        for (books, holder) in found.iter().zip(holders) {
            if !is_guest {
                after.assign(books, holder, saved);
            } else if !saved.has_rows_of(&books.filed_as) {
                // A guest may be trying out a config. It needs a place for what it spends, and must claim nothing.
                after.add(books);
            }
        }
        let accounts: Vec<_> = holders.iter().map(|holder| holder.name.clone()).zip(found).collect();
        let has_aliases = accounts.iter().any(|(name, books)| *name != books.filed_as);
        let mut filing = Filing { accounts, has_aliases, first_records: vec![after.record()] };
        if after != before {
            // The ledgers that the last leader handed over use its names for the accounts, which no longer hold.
            saved.checkpoints.retain(|(name, _)| *name != LEDGERS);
        }
        if !is_guest {
            filing.report(&before, saved);
        }
        filing.carry_halts(saved);
        filing.select(&before, saved);
        saved.catalog = after;
        filing
    }

    /// Logs each change of books, and the books with open orders or positions that no account has any more.
    fn report(&self, before: &Catalog, saved: &Saved) {
        let mut told: BTreeSet<_> = self.accounts.iter().map(|(_, books)| &books.filed_as).collect();
        for (account, books) in &self.accounts {
            let identity = &books.identity;
            let open = || describe_open(saved, &books.filed_as);
            if books.account != *account {
                tracing::warn!(%account, "it has the key that `{}` had, and keeps those books; {}", books.account, open());
            } else if before.get(&books.filed_as).is_none() && saved.has_rows_of(&books.filed_as) {
                tracing::warn!(%account, "an earlier release's books are taken to be those of {identity}; {}", open());
            }
            if let Some(old) = before.latest(account)
                && told.insert(&old.filed_as)
            {
                let start = if before.get(&books.filed_as).is_some() { "its own earlier" } else { "clean" };
                tracing::warn!(
                    %account,
                    "it is now {identity}, and starts on {start} books. Those of {} are set aside, and nothing in them \
                     is managed until the config names that account again; {}",
                    old.identity,
                    describe_open(saved, &old.filed_as),
                );
            }
        }
        let of_positions = saved.positions.iter().map(|row| &row.position.account);
        for filed_as in of_positions.chain(saved.orders.iter().map(|row| &row.account)) {
            if told.insert(filed_as) {
                let books = before.get(filed_as);
                let whose =
                    books.map_or(format!("`{filed_as}`"), |own| format!("`{}` on {}", own.account, own.identity));
                tracing::warn!(
                    "the config has no account for the books of {whose}; {}",
                    describe_open(saved, filed_as)
                );
            }
        }
    }

    /// A halt is an operator's word about a name, so it stays through a change of books. A new name must not lift it.
    fn carry_halts(&mut self, saved: &mut Saved) {
        let mut halts = Vec::new();
        for halt in &saved.halts {
            let heirs = self.accounts.iter().filter(|(name, books)| {
                halt.account.as_ref().is_some_and(|halted| halted == name || *halted == books.account)
            });
            let mut scopes: Vec<_> =
                heirs.map(|(name, _)| Scope { account: Some(name.clone()), ..halt.clone() }).collect();
            if scopes.is_empty() {
                scopes.push(halt.clone());
            }
            for scope in scopes {
                if !halts.contains(&scope) {
                    halts.push(scope);
                }
            }
        }
        if halts != saved.halts {
            self.first_records.push(Record::halts(&halts));
            saved.halts = halts;
        }
    }

    /// The name that the engine gets these rows under. `None` if they are set aside. Those of an account that has left the
    /// config stay, so that the engine can say which orders are out of reach.
    fn name_of(&self, catalog: &Catalog, filed_as: &str) -> Option<Name> {
        if let Some((name, _)) = self.accounts.iter().find(|(_, books)| books.filed_as == filed_as) {
            return Some(name.clone());
        }
        let books = catalog.get(filed_as);
        let name = books.map_or(filed_as, |books| &books.account);
        let is_replaced = self.books_of(name).is_some() || books.is_some_and(|books| catalog.label(books) != name);
        (!is_replaced).then(|| name.into())
    }

    /// The keys under which a stored spend or hold counts.
    fn keys_of(&self, catalog: &Catalog, key: &Name) -> BTreeSet<Name> {
        if let Some((kind, filed_as, rest)) = split_key(key) {
            return self.name_of(catalog, filed_as).iter().map(|name| format!("{kind}/{name}/{rest}").into()).collect();
        }
        let heirs = self.accounts.iter().filter(|(_, books)| books.inherits);
        heirs.filter_map(|(_, books)| inherited_key(key, &books.identity)).chain([key.clone()]).collect()
    }

    /// Leaves in `saved` only the books that are in use, under the config's names.
    fn select(&self, catalog: &Catalog, saved: &mut Saved) {
        // Returns whether the row is kept.
        let rename = |account: &mut Name| {
            let Some(name) = self.name_of(catalog, account) else { return false };
            *account = name;
            true
        };
        saved.positions.retain_mut(|row| rename(&mut row.position.account));
        saved.trades.retain_mut(|row| rename(&mut row.account));
        saved.checkpoints.retain_mut(|(account, _)| rename(account));
        saved.orders.retain_mut(|row| rename(&mut row.account));
        for row in &mut saved.orders {
            row.body = with_account(std::mem::take(&mut row.body), &row.account, &row.client_order_id);
        }
        for row in std::mem::take(&mut saved.spends) {
            saved
                .spends
                .extend(self.keys_of(catalog, &row.budget).into_iter().map(|budget| SpendRow { budget, ..row }));
        }
        for row in std::mem::take(&mut saved.holds) {
            saved.holds.extend(self.keys_of(catalog, &row.budget).into_iter().map(|budget| HoldRow { budget, ..row }));
        }
        let memos = std::mem::take(&mut saved.memos);
        let memo = |key: &str| memos.iter().find(|(own, _)| own == key).map(|(_, memo)| memo.clone());
        for (name, books) in &self.accounts {
            let own = memo(&login_name(&books.account, &books.identity));
            let inherited = || if books.inherits { memo(&books.filed_as) } else { None };
            saved.memos.extend(own.or_else(inherited).map(|memo| (name.clone(), memo)));
        }
    }

    fn books_of(&self, account: &str) -> Option<&Books> {
        self.accounts.iter().find(|(name, _)| name == account).map(|(_, books)| books)
    }

    fn filed_as<'a>(&'a self, account: &'a str) -> &'a str {
        self.books_of(account).map_or(account, |books| &books.filed_as)
    }

    pub fn take_first_records(&mut self) -> Vec<Record> {
        std::mem::take(&mut self.first_records)
    }

    /// One of the engine's records, as the journal is to have it.
    pub fn file(&self, mut record: Record) -> Record {
        match &mut record {
            Record::Memo { account, .. } => {
                if let Some(books) = self.books_of(account) {
                    *account = login_name(account, &books.identity);
                }
            }
            _ if !self.has_aliases => {}
            Record::Entries(chunk) => *chunk = self.file_orders(chunk),
            Record::Holding(row) => row.position.account = self.filed_as(&row.position.account).into(),
            Record::Trade(TradeRow { account, .. }) | Record::Checkpoint { account, .. } => {
                *account = self.filed_as(account).into()
            }
            Record::Spend(SpendRow { budget, .. }) | Record::Hold(HoldRow { budget, .. }) => {
                if let Some((kind, account, rest)) = split_key(budget) {
                    *budget = format!("{kind}/{}/{rest}", self.filed_as(account)).into();
                }
            }
            // These are no account's. A new kind of record has to choose its place above or here.
            Record::Strategy(_)
            | Record::Halts(_)
            | Record::Mark { .. }
            | Record::Prune { .. }
            | Record::Alive { .. } => {}
            // Only earlier formats wrote these.
            Record::Order(_) | Record::Event { .. } | Record::OldHalts(_) => {}
            Record::Position(_) | Record::LegPosition(..) => {}
        }
        record
    }

    /// Events stay as their strategies got them. The catalog tells by its `seq` whose each is.
    fn file_orders(&self, chunk: &[u8]) -> Bytes {
        let mut filed = Vec::with_capacity(chunk.len() + chunk.len() / 8);
        for (entry, bytes) in entries(chunk).flatten() {
            match entry {
                Entry::Order(order @ OrderEntry { names: [strategy, account, id], .. }) => {
                    let own = self.accounts.iter().find(|(name, _)| name.as_bytes() == account);
                    let account = own.map_or(account, |(_, books)| books.filed_as.as_bytes());
                    OrderEntry { names: [strategy, account, id], ..order }.write(&mut filed);
                }
                Entry::Event(_) => filed.extend_from_slice(bytes),
            }
        }
        filed.into()
    }
}

/// The journal's history under the config's names.
pub struct Filed<'a> {
    pub filing: &'a Filing,
    pub journal: &'a dyn History,
}

impl History for Filed<'_> {
    fn order(&self, [strategy, account, id]: [&str; 3]) -> Result<Option<Vec<u8>>, String> {
        let body = self.journal.order([strategy, self.filing.filed_as(account), id])?;
        Ok(body.map(|body| with_account(body, account, id)))
    }

    fn span(&self, strategy: &str) -> Result<Span, String> {
        self.journal.span(strategy)
    }

    fn tail(&self, strategy: &str, bytes: u64) -> Result<Option<u64>, String> {
        self.journal.tail(strategy, bytes)
    }

    fn events(&self, strategy: &str, seq: u64, most: usize) -> Result<Vec<(u64, Bytes)>, String> {
        self.journal.events(strategy, seq, most)
    }
}
