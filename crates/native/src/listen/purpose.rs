//! What a request or a socket is for, as far as that shows before anything is checked. It decides only who gets one of
//! a full port's last connections: a request that is badly signed is refused at once, and so holds none.

use ordergate_base::json::object::Object;

use crate::call::text;
use crate::rest::Request;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Purpose {
    PublicSocket,
    PublicRead,
    /// Or a private socket.
    PrivateRead,
    /// Or a trade socket.
    Write,
    /// A cancel, a stop, or an order that may close a position.
    WayOut,
}

impl Purpose {
    pub fn of_socket(path: &str) -> Purpose {
        match path {
            "/v5/trade" => Purpose::Write,
            "/v5/private" => Purpose::PrivateRead,
            _ => Purpose::PublicSocket,
        }
    }

    pub fn of_request(request: &Request) -> Purpose {
        if request.method != "POST" {
            let is_public = request.key.is_empty() || request.path.starts_with("/v5/market/");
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

    pub fn is_reading(self) -> bool {
        !matches!(self, Purpose::Write | Purpose::WayOut)
    }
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
            Purpose::of_request(&Request { method, path, body: body.into(), ..Request::default() })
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
