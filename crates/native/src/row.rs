//! One of the venue's JSON rows, taken apart so that some of its fields can be changed.

use ordergate_base::decimal;
use ordergate_base::json::object::tree;
use ordergate_protocol::Decimal;
use serde::Deserialize;
use serde_json::{Map, Value};

/// The decimal places of an amount that the gateway has worked out.
const PLACES: u32 = 8;

#[derive(Clone, Default, Deserialize)]
pub struct Row(Map<String, Value>);

impl Row {
    pub fn parse(text: &str) -> Option<Row> {
        tree(text)
    }

    pub fn text(&self, field: &str) -> &str {
        self.0.get(field).and_then(Value::as_str).unwrap_or_default()
    }

    pub fn decimal(&self, field: &str) -> Option<Decimal> {
        decimal::lenient(self.text(field))
    }

    pub fn insert(&mut self, field: &str, value: impl Into<Value>) {
        self.0.insert(field.into(), value.into());
    }

    pub fn remove(&mut self, field: &str) -> Option<Value> {
        self.0.remove(field)
    }

    /// Changes a field only if the row has it, as `set_amount` and `scale` do.
    pub fn set(&mut self, field: &str, text: &str) {
        if let Some(value) = self.0.get_mut(field) {
            *value = text.into();
        }
    }

    pub fn set_amount(&mut self, field: &str, amount: Decimal) {
        self.set(field, &amount.round_dp(PLACES).normalize().to_string());
    }

    /// Multiplies each field that holds an amount, or an amount for each coin.
    pub fn scale(&mut self, fields: &[&str], factor: Decimal) {
        let scale = |value: &mut Value| {
            if let Some(amount) = value.as_str().and_then(decimal::lenient) {
                *value = amount.saturating_mul(factor).round_dp(PLACES).normalize().to_string().into();
            }
        };
        for field in fields {
            match self.0.get_mut(*field) {
                Some(Value::Object(by_coin)) => by_coin.values_mut().for_each(scale),
                Some(value) => scale(value),
                None => {}
            }
        }
    }

    pub fn into_value(self) -> Value {
        self.0.into()
    }

    pub fn into_text(self) -> String {
        self.into_value().to_string()
    }
}
