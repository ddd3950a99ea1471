use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Balance, Error, Id, MarketInfo, OrderEvent, OrderState, PositionInfo, PositionStatus, Status, is_false};

/// The answer to a request. Which fields are present depends on the request.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Reply {
    pub ok: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Box<Error>>,
    /// The request was carried out, and may not have done what was meant.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// `hello`: the protocol version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protocol: Option<u32>,
    /// `hello`: the `seq` of the strategy's latest event, where a replay ends.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_seq: Option<u64>,
    /// `place` and `cancel`, when they changed nothing: the state that the order is in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub state: Option<OrderState>,
    /// `cancel_all`: how many orders it concerns.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub count: Option<u64>,
    /// `orders`: the strategy's orders that are not final. `order`, `close_position` and `adopt`: those concerned.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub orders: Option<Vec<OrderEvent>>,
    /// `halt`: the positions that stay open under it. `reload`: those in markets that the config no longer lists.
    /// `adopt`: those that it has moved.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub open_positions: Vec<PositionStatus>,
    /// `request`: the venue's HTTP status.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
    /// `request`: the venue's body; a string if it is not JSON.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub body: Option<serde_json::Value>,
    /// `markets`: their states and rules.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub markets: Option<Vec<MarketInfo>>,
    /// `positions`: each leg that is not flat.
    #[serde(flatten, with = "positions")]
    #[cfg_attr(test, schemars(skip))]
    pub positions: Option<Vec<PositionInfo>>,
    /// `balances`: each asset that the account has or owes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub balances: Option<Vec<Balance>>,
    /// Those three: how long ago the venue vouched for the oldest of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub age_ms: Option<u64>,
    /// The venue cannot be read at present, so this may be out of date.
    #[serde(default, skip_serializing_if = "is_false")]
    pub stale: bool,
    /// `status`: the state of the gateway.
    #[serde(flatten)]
    pub gateway: Option<Box<Status>>,
}

/// Two replies have a member `positions`, with different rows. In a reply that is a [`Status`], it is that type's
/// field, and is left for [`Reply::gateway`].
mod positions {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::{PositionInfo, Status};

    pub fn serialize<S: Serializer>(rows: &Option<Vec<PositionInfo>>, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(rows.iter().map(|rows| ("positions", rows)))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Vec<PositionInfo>>, D::Error> {
        let members = serde_json::Map::deserialize(deserializer)?;
        let Some(rows) = members.get("positions") else { return Ok(None) };
        if Status::deserialize(&members).is_ok() {
            return Ok(None);
        }
        Vec::deserialize(rows).map(Some).map_err(D::Error::custom)
    }
}

impl Reply {
    pub fn ok() -> Reply {
        Reply { ok: true, ..Reply::default() }
    }

    pub fn to_line(&self, id: Option<&Id>) -> Bytes {
        reply_line(id, self)
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Reply {
        Reply { error: Some(Box::new(error)), ..Reply::default() }
    }
}

/// A reply as it goes on the socket, with the id of its request and a newline.
pub fn reply_line(id: Option<&Id>, reply: &impl Serialize) -> Bytes {
    let mut line = Vec::with_capacity(48);
    line.extend_from_slice(b"{\"id\":");
    line.extend_from_slice(id.map_or("null", |id| &id.0).as_bytes());
    let brace = line.len();
    serde_json::to_writer(&mut line, reply).expect("replies have string keys only");
    line[brace] = b',';
    line.push(b'\n');
    line.into()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_two_members_called_positions_each_reach_their_own_field() {
        let read = |line| serde_json::from_value::<Reply>(line).unwrap();
        let state = read(json!({"ok": true, "positions": [{"market": "M", "qty": "2", "own": "1"}], "age_ms": 0}));
        assert_eq!((state.positions.map(|rows| rows.len()), state.gateway), (Some(1), None));
        let status = read(json!({
            "ok": true, "version": "1", "uptime_ms": 0, "accounts": {}, "strategies": {}, "halts": [],
            "positions": [{"strategy": "a", "account": "main", "market": "M", "qty": "2"}],
        }));
        assert_eq!((status.positions, status.gateway.map(|all| all.positions.len())), (None, Some(1)));
    }

    #[test]
    fn neither_an_empty_list_nor_a_new_member_makes_one_reply_pass_for_the_other() {
        let read = |line| serde_json::from_value::<Reply>(line).unwrap();
        let state = read(json!({"ok": true, "positions": [], "version": "1", "uptime_ms": 0}));
        assert_eq!((state.positions, state.gateway), (Some(Vec::new()), None));
        let status = read(json!({
            "ok": true, "version": "1", "uptime_ms": 0, "accounts": {}, "strategies": {}, "halts": [], "positions": [],
        }));
        assert!(status.positions.is_none() && status.gateway.is_some());
    }
}
