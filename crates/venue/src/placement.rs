//! A place, with what only the gateway knows of it.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use ordergate_protocol::{Name, Place};

#[derive(Clone, Debug, PartialEq)]
pub struct Placement {
    pub place: Place,
    pub native: Option<Box<Native>>,
}

impl Placement {
    /// Whether its `client_order_id` goes to the venue unchanged. That id is then taken for the whole account, and the
    /// venue's reports and lookups name the order by it. Any other order gets an id of the gateway's own.
    pub fn keeps_client_id(&self) -> bool {
        self.native.is_some()
    }

    pub fn has_amend_fields(&self) -> bool {
        self.native.as_ref().is_some_and(|native| !native.amend_fields.is_empty())
    }

    /// Only an order that came by the native API carries any.
    pub fn set_amend_fields(&mut self, fields: &NativeFields) {
        if let Some(native) = &mut self.native {
            native.amend_fields.clone_from(fields);
        }
    }

    /// Set for a stop that belongs to its strategy's position, and ends with it.
    pub fn covers(&self) -> Option<Cover> {
        self.native.as_ref()?.covers
    }
}

impl From<Place> for Placement {
    fn from(place: Place) -> Placement {
        Placement { place, native: None }
    }
}

impl Deref for Placement {
    type Target = Place;

    fn deref(&self) -> &Place {
        &self.place
    }
}

impl DerefMut for Placement {
    fn deref_mut(&mut self) -> &mut Place {
        &mut self.place
    }
}

/// What an order has that came by the venue's native API.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Native {
    /// The venue's fields that no field of a place stands for, each with its value as JSON.
    pub fields: NativeFields,
    /// Likewise for its latest amend.
    pub amend_fields: NativeFields,
    /// The broker that its requests name.
    pub broker: Option<Name>,
    /// The place is only checked, as if this order of its strategy had ended.
    pub tried_instead_of: Option<Name>,
    /// It is refused with `no_position` unless it is an exit.
    pub must_not_open: bool,
    /// Set for a stop that belongs to its strategy's position, and ends with it.
    pub covers: Option<Cover>,
}

/// How much of a position a stop is for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cover {
    /// All of it, however it grows.
    Whole,
    Part,
}

pub type NativeFields = BTreeMap<Name, String>;
