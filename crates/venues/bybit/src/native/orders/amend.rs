//! `order/amend`, which can also move or remove the stops that are attached to an order.

use std::rc::Rc;
use std::time::Duration;

use ordergate_base::json::object::{Object, quote};
use ordergate_base::time::ms;
use ordergate_native::fields::Fields;
use ordergate_native::ledger::{Order, State};
use ordergate_native::{Call, Refusal, orders};
use ordergate_protocol::{Decimal, Name};
use tokio::time::Instant;

use crate::native::terms::{self, Change};

/// How long the stream may take to show an order that Bybit has acknowledged.
const ROW_WAIT: Duration = ms(300);

pub(super) async fn amend(call: &Call, market: Option<Name>, fields: Fields<'_>) -> Result<Rc<Order>, Refusal> {
    let Change { named, amend: mut amendment, attached } = terms::amend(&call.account.name, fields)?;
    let order = orders::find_to_amend(call, market, &named, &amendment.amend).await?;
    for (name, price) in attached {
        amendment.native_fields.extend(changed_attached(call, &order, name, price).await?);
    }
    orders::amend(call, order, amendment).await
}

/// The field that gives the order's attached stop a new price, unless it has that already. The engine has to know from
/// the start which stops an order will have, so none can be added.
async fn changed_attached(
    call: &Call,
    order: &Order,
    name: &str,
    price: Decimal,
) -> Result<Option<(Name, String)>, Refusal> {
    let shown_price = |state: &State| state.row.as_ref().map(|row| Object::parse(&row.text).positive(name));
    let Some(old_price) = order.until(call.send_by.min(Instant::now() + ROW_WAIT), shown_price).await else {
        // Without the order's row it is safe only to take the stop away.
        if price.is_zero() {
            return Ok(Some((name.into(), quote("0"))));
        }
        return Err(Refusal::invalid(format!("read the order from order/realtime before you change its `{name}`")));
    };
    match old_price {
        Some(old) if old == price => Ok(None),
        Some(_) => Ok(Some((name.into(), quote(&price.to_string())))),
        None if price.is_zero() => Ok(None),
        None => Err(Refusal::invalid(format!(
            "`{name}` cannot be added to an order; use position/trading-stop once it has filled"
        ))),
    }
}
