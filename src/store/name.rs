//! How an order is named in the `ids` table, and which names are known to be free without asking it.

use std::collections::BTreeMap;
use std::ops::Bound;

use smallvec::SmallVec;

/// Beyond this many gaps all are forgotten. Random ids add one each, and never use it.
const MAX_GAPS: usize = 1024;

const INLINE: usize = 48;

pub(super) type OrderName = SmallVec<[u8; INLINE]>;

/// `STRATEGY ACCOUNT LENGTH ID`. With its length in front of it, an id that counts upwards also sorts upwards.
pub(super) fn order_name([strategy, account, id]: [&[u8]; 3]) -> OrderName {
    let digit = |place: usize| b'0' + (id.len() / place % 10) as u8;
    let (after_account, start) = (strategy.len() + 1 + account.len(), strategy.len() + account.len() + 6);
    let mut name = match start + id.len() {
        length @ ..=INLINE => OrderName::from_buf_and_len([b' '; INLINE], length),
        length => OrderName::from_elem(b' ', length),
    };
    let bytes = name.as_mut_slice();
    bytes[..strategy.len()].copy_from_slice(strategy);
    bytes[strategy.len() + 1..after_account].copy_from_slice(account);
    bytes[after_account + 1..start - 1].copy_from_slice(&[digit(100), digit(10), digit(1)]);
    bytes[start..].copy_from_slice(id);
    name
}

/// Spans of names in which SQLite has no order that the engine has let go. Each place must be checked against all
/// earlier ids, and the next id of a counter or a clock falls in the gap that the last lookup found.
#[derive(Default)]
pub(super) struct Gaps {
    /// The lower end by the upper. Neither is part of the gap.
    gaps: BTreeMap<OrderName, OrderName>,
}

impl Gaps {
    /// SQLite has nothing above `name` and below `next`.
    pub fn note(&mut self, name: OrderName, next: Option<OrderName>) {
        if self.gaps.len() == MAX_GAPS {
            self.gaps.clear();
        }
        // No UTF-8 has this byte, so it is above every name.
        let next = next.unwrap_or_else(|| OrderName::from_slice(&[0xff]));
        // Gaps must not overlap, or `fill` would miss one. They can once pruning has removed an upper end.
        self.gaps.extract_if((Bound::Excluded(name.clone()), Bound::Excluded(next.clone())), |_, _| true).count();
        if let Some((_, lower)) = self.gaps.range_mut::<[u8], _>(above(&next)).next()
            && *lower < next
        {
            lower.clone_from(&next);
        }
        self.gaps.insert(next, name);
    }

    pub fn contains(&self, name: &[u8]) -> bool {
        self.gaps.range::<[u8], _>(above(name)).next().is_some_and(|(_, lower)| &lower[..] < name)
    }

    /// From now on only SQLite knows this order. The part of its gap above it is kept.
    pub fn fill(&mut self, name: OrderName) {
        if let Some((_, lower)) =
            self.gaps.range_mut::<[u8], _>(above(&name)).next().filter(|(_, lower)| **lower < name)
        {
            *lower = name;
        }
    }
}

fn above(name: &[u8]) -> (Bound<&[u8]>, Bound<&[u8]>) {
    (Bound::Excluded(name), Bound::Unbounded)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn name(strategy: u8, id: u32) -> OrderName {
        order_name([&[b'a' + strategy], b"main", id.to_string().as_bytes()])
    }

    #[test]
    fn a_gap_never_hides_a_stored_name() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut gaps, mut stored, mut hits) = (Gaps::default(), BTreeSet::<OrderName>::new(), 0);
        for _ in 0..200_000 {
            let name = name(random.u8(..2), random.u32(..40));
            match random.u8(..8) {
                0 => {
                    stored.insert(name.clone());
                    gaps.fill(name);
                }
                1..4 => drop(stored.remove(&name)),
                _ if gaps.contains(&name) => {
                    hits += 1;
                    assert!(!stored.contains(&name));
                }
                _ => gaps.note(name.clone(), stored.range::<[u8], _>(above(&name)).next().cloned()),
            }
        }
        assert!(hits > 10_000, "{hits}");
    }

    #[test]
    fn strategies_that_count_upwards_need_few_lookups() {
        let (mut gaps, mut stored, mut lookups) = (Gaps::default(), BTreeSet::<OrderName>::new(), 0);
        for name in (0..3000).flat_map(|id| (0..4).map(move |strategy| name(strategy, id))) {
            if !gaps.contains(&name) {
                lookups += 1;
                gaps.note(name.clone(), stored.range::<[u8], _>(above(&name)).next().cloned());
            }
            stored.insert(name.clone());
            gaps.fill(name);
        }
        assert!(lookups <= 8, "{lookups}");
    }
}
