//! The journal's own form of each type that it shares with the socket or with the venues.
//!
//! Mark a field of such a type `#[serde(with = "stored")]`, and it is written in its form here, whatever the type's own
//! derives say. Every conversion names every field and variant. So a change to one of those types does not compile
//! until somebody has decided what it means on disk.

mod enums;
mod structs;

use std::borrow::Cow;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A type that has a form in the journal.
pub trait Stored {
    /// It may borrow from the value, so that writing it allocates nothing.
    type Form<'a>: Serialize + DeserializeOwned;

    fn to_form(&self) -> Self::Form<'_>;
    fn from_form(form: Self::Form<'_>) -> Self;
}

pub fn serialize<T: Stored, S: Serializer>(value: &T, serializer: S) -> Result<S::Ok, S::Error> {
    value.to_form().serialize(serializer)
}

pub fn deserialize<'de, T: Stored, D: Deserializer<'de>>(deserializer: D) -> Result<T, D::Error> {
    T::Form::deserialize(deserializer).map(T::from_form)
}

impl<T: Stored> Stored for Option<T> {
    type Form<'a> = Option<T::Form<'a>>;

    fn to_form(&self) -> Self::Form<'_> {
        self.as_ref().map(T::to_form)
    }

    fn from_form(form: Self::Form<'_>) -> Self {
        form.map(T::from_form)
    }
}

impl<T: Stored> Stored for Box<T> {
    type Form<'a> = T::Form<'a>;

    fn to_form(&self) -> Self::Form<'_> {
        T::to_form(self)
    }

    fn from_form(form: Self::Form<'_>) -> Self {
        Box::new(T::from_form(form))
    }
}

impl<T: Stored + Clone> Stored for Cow<'_, T> {
    type Form<'a> = T::Form<'a>;

    fn to_form(&self) -> Self::Form<'_> {
        T::to_form(self)
    }

    fn from_form(form: Self::Form<'_>) -> Self {
        Cow::Owned(T::from_form(form))
    }
}
