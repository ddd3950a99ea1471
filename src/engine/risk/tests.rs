use super::*;
use crate::engine::orders::tests::{START, new_order, number};
use crate::engine::orders::{NewOrder, Orders, Terms};
use crate::protocol::{OrderType, Place};
use crate::venue::AmendStyle;

const LEG: Leg = (0, 0);
const TOUCH: Option<(Decimal, Decimal)> = Some((Decimal::ONE_THOUSAND, Decimal::ONE_THOUSAND));

fn holding(positions: &[(&str, &str)]) -> Risk {
    let mut risk = Risk::default();
    for (owner, qty) in positions {
        risk.restore(&Name::new(owner), LEG, number(qty));
    }
    risk
}

fn sell(qty: &str) -> Place {
    Place::limit("main", "M", "o", Side::Sell, Decimal::ONE_THOUSAND, number(qty))
}

fn proposal<'a>(strategy: &'a Name, place: &'a Place) -> Proposal<'a> {
    let (terms, old) = (Terms::of(place), Standing::default());
    Proposal {
        strategy,
        market: 0,
        inverse: false,
        is_spot: false,
        place,
        protective: false,
        terms,
        old,
        touch: TOUCH,
        leaving: false,
        is_overdue: false,
    }
}

fn exit(risk: &Risk, strategy: &str, place: &Place) -> Exit {
    risk.exit(&proposal(&strategy.into(), place))
}

fn queue_exit(risk: &mut Risk, strategy: &str, qty: &str) {
    let (mut orders, clearance) =
        (Orders::new(AmendStyle::InPlace), Clearance { class: Class::RestingExit, ..Clearance::default() });
    orders.place(1, START, NewOrder { clearance, ..new_order(strategy, "o", Side::Sell, "1000", qty) });
    let change = orders.next_change(START).unwrap();
    risk.apply(START, &orders[1], false, &change);
}

fn read(risk: &mut Risk, qty: &str) -> Reading {
    risk.on_reading(START + secs(9), 0, &[Position { market: 0, leg: 0, qty: number(qty), entry_price: None }])
}

#[test]
fn an_exit_shrinks_the_strategys_own_position_on_its_own_leg() {
    let mut risk = holding(&[("a", "5")]);
    let reduce_only = Place { reduce_only: true, ..sell("5") };
    assert_eq!([exit(&risk, "a", &sell("5")), exit(&risk, "a", &sell("5.1"))], [Exit::OfOwn, Exit::No]);
    assert_eq!(exit(&risk, "b", &reduce_only), Exit::No);
    assert_eq!(exit(&risk, "a", &Place { position_index: Some(2), ..sell("5") }), Exit::No);
    queue_exit(&mut risk, "a", "3");
    assert_eq!([exit(&risk, "a", &sell("3")), exit(&risk, "a", &reduce_only)], [Exit::No, Exit::No]);
    let close = Place { order_type: OrderType::Market, ..reduce_only };
    assert_eq!(exit(&risk, "a", &close), Exit::OfOwn);
}

#[test]
fn what_nobody_owns_takes_two_readings_and_can_be_closed_once() {
    let mut risk = holding(&[("a", "5")]);
    assert_eq!((read(&mut risk, "8"), exit(&risk, "b", &sell("3"))), (Reading::Differs, Exit::No));
    assert_eq!((read(&mut risk, "8"), exit(&risk, "b", &sell("3"))), (Reading::Agrees, Exit::OfUnowned));
    queue_exit(&mut risk, "b", "2");
    assert_eq!([exit(&risk, "c", &sell("1")), exit(&risk, "c", &sell("2"))], [Exit::OfUnowned, Exit::No]);
    risk.doubt(0);
    assert_eq!(exit(&risk, "c", &sell("1")), Exit::No);
}

#[test]
fn a_forced_fill_is_shared_by_the_holders_without_a_remainder() {
    let mut risk = holding(&[("a", "1.0"), ("b", "1.0"), ("(unowned)", "1.1"), ("short", "-1")]);
    let forced = Forced { market: 0, side: Side::Sell, cause: PositionCause::Adl };
    risk.on_forced(START, forced, Decimal::ONE, None);
    let moves: Vec<_> = std::iter::from_fn(|| risk.next_move()).map(|it| format!("{} {}", it.owner, it.qty)).collect();
    assert_eq!(moves, ["a 0.7", "b 0.7", "(unowned) 0.7"]);
    risk.on_forced(START, forced, Decimal::TEN, None);
    assert_eq!(risk.positions().collect::<Vec<_>>(), [("short".into(), LEG, number("-1"))]);
}

#[test]
fn an_order_is_valued_at_its_worst_price_or_refused() {
    let limits = RiskLimits { max_order_value: Some(number("5000")), ..RiskLimits::default() };
    let verdict = |place: &Place, touch| {
        let strategy = "a".into();
        let proposal = Proposal { touch, ..proposal(&strategy, place) };
        Risk::default().check([None, Some(&limits)], &proposal).map_err(|error| error.message)
    };
    let cheap = Place { price: Some(Decimal::ONE), ..sell("10") };
    assert!(verdict(&cheap, TOUCH).unwrap_err().contains("order value 10000"));
    let market_buy = Place { order_type: OrderType::Market, side: Side::Buy, ..cheap.clone() };
    assert!(verdict(&market_buy, None).unwrap_err().contains("no live book"));
    assert_eq!(verdict(&Place { max_slippage: Some(Decimal::ONE), ..market_buy }, None), Ok(()));
    assert_eq!(verdict(&Place { post_only: true, ..cheap }, None), Ok(()));
}
