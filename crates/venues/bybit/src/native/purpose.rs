//! What a request is for, as far as that shows before anything is checked.

use ordergate_base::json::object::Object;
use ordergate_native::{Purpose, Request, text};

use super::rest::KEY_HEADER;

pub(super) fn of(request: &Request) -> Purpose {
    if request.method != "POST" {
        let is_public = request.header(KEY_HEADER).is_empty() || request.path.starts_with("/v5/market/");
        return if is_public { Purpose::PublicRead } else { Purpose::PrivateRead };
    }
    let body = Object::parse(text(&request.body));
    let is_spot = body.text("category") == "spot";
    let is_way_out = match request.path.strip_prefix("/v5/").unwrap_or_default() {
        "order/cancel" | "order/cancel-batch" | "order/cancel-all" | "position/trading-stop" => true,
        "order/create" => may_be_exit(&body, is_spot),
        "order/create-batch" => body.rows("request").unwrap_or_default().any(|order| may_be_exit(&order, is_spot)),
        _ => false,
    };
    if is_way_out { Purpose::WayOut } else { Purpose::Write }
}

/// Only the engine knows who holds what, and a close need not say that it is one.
fn may_be_exit(order: &Object<'_>, is_spot: bool) -> bool {
    let says = |name, words: &[&str]| words.iter().any(|word| order.text(name).eq_ignore_ascii_case(word));
    let is_immediate = says("orderType", &["Market"]) || says("timeInForce", &["IOC", "FOK"]);
    let only_reduces = ["reduceOnly", "closeOnTrigger"].into_iter().any(|name| order.flag(name) == Some(true));
    is_immediate || only_reduces || order.positive("triggerPrice").is_some() || (is_spot && says("side", &["Sell"]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_resting_entry_is_no_way_out() {
        let create = |body: &'static str| {
            let method = "POST".into();
            let path = "/v5/order/create".into();
            of(&Request { method, path, query: String::new(), body: body.into(), headers: Default::default() })
        };
        let exits = [
            r#"{"orderType":"Market"}"#,
            r#"{"orderType":"Limit","reduceOnly":true}"#,
            r#"{"orderType":"Limit","triggerPrice":"2400"}"#,
            r#"{"category":"spot","side":"Sell"}"#,
        ];
        assert_eq!(exits.map(create), [Purpose::WayOut; 4]);
        assert_eq!([r#"{"category":"linear","side":"Sell","reduceOnly":false}"#, "{"].map(create), [Purpose::Write; 2]);
    }
}
