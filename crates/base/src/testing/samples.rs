//! Random values for the tests that hold a codec against `serde_json`.

use fastrand::Rng;
use ordergate_protocol::{Decimal, Error, ErrorCode, Name, OrderEvent, OrderState, Side};

use crate::errors::venue_error;

pub fn number(random: &mut Rng) -> u64 {
    random.u64(..).checked_shr(random.u32(..=64)).unwrap_or(0)
}

pub fn name(random: &mut Rng) -> Name {
    let odd = random.bool();
    let longest = pick(random, &[8, 40, 200]);
    let letters = ['a', 'Z', '7', '-', ' ', '"', '\\', '\n', '\0', '\u{7f}', 'é', '漢'];
    (0..random.usize(..longest)).map(|_| pick(random, if odd { &letters } else { &letters[..4] })).collect()
}

pub fn decimal(random: &mut Rng) -> Decimal {
    let low = number(random);
    let high = if random.u8(..8) == 0 { random.u32(..) } else { 0 };
    let scale = pick(random, &[0, 0, 1, 2, 8, 18, 28]);
    Decimal::from_parts(low as u32, (low >> 32) as u32, high, random.u8(..8) == 0, scale)
}

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

pub fn maybe<T>(random: &mut Rng, make: impl FnOnce(&mut Rng) -> T) -> Option<T> {
    random.bool().then(|| make(random))
}

pub fn rarely<T>(random: &mut Rng, make: impl FnOnce(&mut Rng) -> T) -> Option<T> {
    (random.u8(..16) == 0).then(|| make(random))
}

pub fn error(random: &mut Rng) -> Box<Error> {
    Box::new(venue_error(ErrorCode::PostOnly, &name(random), &name(random)))
}

pub fn state(random: &mut Rng) -> OrderState {
    use OrderState::*;
    pick(random, &[Queued, Sent, Open, Cancelling, Unknown, Filled, Cancelled, Rejected, Expired])
}

pub fn order_event(random: &mut Rng) -> OrderEvent {
    OrderEvent {
        seq: number(random),
        strategy: maybe(random, name),
        account: name(random),
        market: name(random),
        client_order_id: name(random),
        state: state(random),
        side: pick(random, &[Side::Buy, Side::Sell]),
        price: maybe(random, decimal),
        qty: decimal(random),
        filled: decimal(random),
        avg_price: rarely(random, decimal),
        trigger_price: rarely(random, decimal),
        triggered: rarely(random, |_| ()).is_some(),
        protective: rarely(random, |_| ()).is_some(),
        parent: rarely(random, name),
        venue_order_id: maybe(random, name),
        reason: maybe(random, name),
        error: maybe(random, error),
        amend_error: maybe(random, error),
        fills_pending: random.bool(),
    }
}
