//! The name of an order, and its hash. Both are part of the journal's format.

use smallvec::SmallVec;

pub(super) type OrderName = SmallVec<[u8; 96]>;

/// `STRATEGY ACCOUNT LENGTH ID`, where the id's length has three digits.
pub(super) fn order_name([strategy, account, id]: [&[u8]; 3]) -> OrderName {
    // Written by hand, since each place makes a name.
    let length = [100, 10, 1].map(|place| b'0' + (id.len() / place % 10) as u8);
    let mut name = OrderName::from_slice(strategy);
    for part in [account, &length, id] {
        name.push(b' ');
        name.extend_from_slice(part);
    }
    name
}

pub(super) fn hash(name: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(name)
}
