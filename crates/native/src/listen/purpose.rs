//! What a request or a socket is for, as far as that shows before anything is checked. It decides only who gets one of
//! a full port's last connections: a request that is badly signed is refused at once, and so holds none.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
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
    pub(super) fn is_reading(self) -> bool {
        !matches!(self, Purpose::Write | Purpose::WayOut)
    }
}
