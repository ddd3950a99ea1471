//! What a client in the gateway's own process asks, and what it is told. Nothing of it passes through JSON.

use ordergate_protocol::{Amend, Id, OrderEvent, Reply, Request, RestCall};
use ordergate_venue::{NativeFields, Placement};

use crate::output::ClientId;

/// The socket counts its clients from 1, and the native API from here.
pub const FIRST_NATIVE_CLIENT: ClientId = 1 << 62;

/// Such a client gets [`Message`]s, and no lines.
pub fn is_native_client(client: ClientId) -> bool {
    client >= FIRST_NATIVE_CLIENT
}

pub enum Command {
    /// Anything that the socket takes.
    Request(Request),
    Place(Placement),
    Amend(Amendment),
    /// A call that its sender has held against the strategy's markets and its neighbours already.
    VettedCall(RestCall),
}

/// An amend, with the venue's own fields that it carries.
pub struct Amendment {
    pub amend: Amend,
    pub native_fields: NativeFields,
}

impl From<Request> for Command {
    fn from(request: Request) -> Command {
        Command::Request(request)
    }
}

impl From<Amend> for Amendment {
    fn from(amend: Amend) -> Amendment {
        Amendment { amend, native_fields: NativeFields::new() }
    }
}

#[expect(clippy::large_enum_variant, reason = "a message is passed in a box")]
pub enum Message {
    Reply(Id, Answer),
    Order(OrderEvent),
}

pub enum Answer {
    Gateway(Box<Reply>),
    /// The venue's response to a REST call.
    Venue {
        status: u16,
        body: String,
    },
}

impl Message {
    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        let contents = match self {
            Message::Reply(_, Answer::Gateway(reply)) => {
                size_of::<Reply>()
                    + reply.orders.as_deref().map_or(0, size_of_val)
                    + reply.markets.as_deref().map_or(0, size_of_val)
            }
            Message::Reply(_, Answer::Venue { body, .. }) => body.len(),
            Message::Order(_) => 0,
        };
        size_of::<Message>() + contents
    }
}
