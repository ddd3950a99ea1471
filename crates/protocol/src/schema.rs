//! Keeps `docs/protocol.schema.json` equal to what the types say. `UPDATE_SCHEMA=1 cargo test schema` rewrites it.

use schemars::generate::SchemaSettings;
use serde_json::json;

use super::{Event, Name, OrderType, PositionInfo, Reply, Request};

pub(super) fn yes() -> bool {
    true
}

pub(super) fn limit() -> OrderType {
    OrderType::Limit
}

pub(super) fn get() -> Name {
    "GET".into()
}

#[test]
fn the_published_schema_is_current() {
    let mut types = SchemaSettings::draft2020_12().into_generator();
    let lines = [types.subschema_for::<Request>(), types.subschema_for::<Reply>(), types.subschema_for::<Event>()];
    let legs = json!({"type": "array", "items": types.subschema_for::<PositionInfo>()});
    let mut schema = json!({
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "One line of the ordergate socket protocol",
        "description": "A request, a reply or an event. Later releases may add fields, ops, events and words.",
        "type": "object",
        "properties": {"id": {"type": ["number", "string", "null"], "description": "Chosen by the request, and repeated by its reply."}},
        "anyOf": lines,
        "$defs": types.take_definitions(true),
    });
    // The replies to `status` and to `positions` use the same name.
    let positions = &mut schema["$defs"]["Reply"]["properties"]["positions"];
    *positions = json!({"anyOf": [positions.take(), legs]});
    let path = "../../docs/protocol.schema.json";
    let text = format!("{schema:#}\n");
    if std::env::var_os("UPDATE_SCHEMA").is_some() {
        std::fs::write(path, &text).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == text, "run `UPDATE_SCHEMA=1 cargo test schema`");
}
