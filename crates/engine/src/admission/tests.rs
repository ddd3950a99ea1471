use ordergate_protocol::{Place, Scope};

use super::*;
use crate::account::testing::{Desk, close, limit, stop};

fn class(desk: &mut Desk, strategy: &str, place: Place) -> Result<Class, ErrorCode> {
    let checked = desk.admission().check_new(&strategy.into(), 0, &place.into(), None);
    checked.map(|(_, clearance)| clearance.class).map_err(|error| error.code)
}

#[test]
fn a_halt_lets_only_the_holders_own_close_and_stop_through() {
    let mut desk = Desk::holding(&[("a", 2)]);
    assert_eq!(class(&mut desk, "a", limit("bid", Side::Buy, 1)), Ok(Class::Entry));
    assert_eq!(class(&mut desk, "a", limit("ask", Side::Sell, 1)), Ok(Class::RestingExit));
    desk.shared.authority.halt(&Scope::default()).unwrap();
    assert_eq!(class(&mut desk, "a", limit("bid", Side::Buy, 1)), Err(ErrorCode::Halted));
    assert_eq!(class(&mut desk, "a", limit("ask", Side::Sell, 1)), Err(ErrorCode::Halted));
    assert_eq!(class(&mut desk, "a", close("close", 2)), Ok(Class::UrgentExit));
    assert_eq!(class(&mut desk, "a", stop("stop", 2)), Ok(Class::UrgentExit));
    assert!(class(&mut desk, "b", close("neighbours", 2)).is_err());
}

#[test]
fn lowering_an_orders_size_passes_a_halt_and_raising_it_does_not() {
    let mut desk = Desk::holding(&[]);
    let key = desk.rest("a", limit("bid", Side::Buy, 2));
    desk.shared.authority.halt(&Scope::default()).unwrap();
    let old = desk.view().orders[key].terms(Stage::Queued);
    let mut passes =
        |qty: u32| desk.admission().check_held(key, Terms { qty: qty.into(), ..old }, Some(old), false).is_ok();
    assert_eq!([passes(1), passes(3)], [true, false]);
}
