//! Bybit's error codes, by what they mean for the gateway. A code closes nothing unless its meaning says so.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Meaning {
    /// The endpoint's quota is spent until its reset.
    Quota,
    /// Too many frames on the trade socket.
    SocketQuota,
    /// Bybit is shedding load on the endpoint.
    Overload,
    IpBan,
    /// The request's timestamp is outside the receive window.
    Clock,
    /// The key or the account is refused, with what to do about it.
    Denied(&'static str),
    OpenOrderCap,
    /// The market has its most conditional orders, which concerns no plain one.
    StopCap,
    /// The position has its most attached stops, which concerns only an order that would add one.
    AttachedCap,
    Funds,
    PostOnly,
    /// A spot pair is in its first five minutes.
    TooNew,
    /// A price, a size or the market's state, which the trading rules should have foretold.
    Rules,
    /// Not carried out, and worth sending again.
    NotNow,
    MaybeDone,
    /// An order has this `orderLinkId` already.
    IdInUse,
    /// The order is not open. It may have filled.
    Gone,
    /// Only this request is refused. That includes a product that is not offered in the account's region.
    Refused,
    /// Outside the ranges of Bybit's table. It is taken as `Refused`.
    Unknown,
}

/// On the trade socket only. Anywhere else, the same number is a bad key.
pub(super) const TOO_MANY_SESSIONS: i64 = 10003;

/// Nothing was done for the request, and it may be taken later.
pub fn is_passing(code: i64) -> bool {
    use Meaning::{Clock, IpBan, NotNow, Overload, Quota, SocketQuota};
    matches!(meaning(code), Quota | SocketQuota | Overload | IpBan | Clock | NotNow)
}

pub(super) fn meaning(code: i64) -> Meaning {
    match code {
        10006 => Meaning::Quota,
        10403 | 20003 => Meaning::SocketQuota,
        429 | 10429 | 30035 | 170005 | 170222 => Meaning::Overload,
        10018 => Meaning::IpBan,
        10002 | -1 => Meaning::Clock,
        10003 => Meaning::Denied("check `api_key`, and that `environment` is the one that the key was made in"),
        10004 => Meaning::Denied("check `api_secret`"),
        10005 => Meaning::Denied("give the key the permission for this call"),
        10010 => Meaning::Denied("add this host's public address to the key's list"),
        33004 | -2015 => Meaning::Denied("make a new key, put it in the config, and reload"),
        10007 | 10008 | 10024 | 10027 => Meaning::Denied("ask Bybit's support about the account"),
        110020 | 170810 => Meaning::OpenOrderCap,
        110009 => Meaning::StopCap,
        110061 => Meaning::AttachedCap,
        110004 | 110006 | 110007 | 110012 | 110014 | 110044 | 110045 | 110051..=110053 | 170033 | 170131 => {
            Meaning::Funds
        }
        170218 => Meaning::PostOnly,
        170159 | 170206 => Meaning::TooNew,
        // Prices and sizes.
        10001 | 30208 | 30209 | 110003 | 110094 | 110120 | 110121 | 170134 | 170137 | 170140 | 170193 | 170194
        | 170381 | 170382 => Meaning::Rules,
        // One market is closed, being settled or not open to this key.
        10029 | 30228 | 110023 | 110042 | 110063 | 110074 | 170121 | 170151 | 170157 => Meaning::Rules,
        10019 | 110079 | 170144 | 170191 => Meaning::NotNow,
        // Time-outs and internal errors.
        10000 | 10016 | 40004 | 170001 | 170007 | 170032 | 170035 | 170146 | 170147 | 170212 | 170234 | 170310 => {
            Meaning::MaybeDone
        }
        // Duplicates: the first request stands.
        10014 | 20006 => Meaning::MaybeDone,
        110072 | 170141 => Meaning::IdInUse,
        110001 | 110008 | 110010 | 170139 | 170142 | 170143 | 170190 | 170213 => Meaning::Gone,
        10000..=10029 | 10404 | 30133..=30256 | 110001..=110137 | 170001..=170382 | 170709 => Meaning::Refused,
        // A stop that is set already, and the refusals of margin, collateral and a change of mode.
        34040 | 100028 | 176002..=176201 | 181000..=181019 | 182000..=182205 | 500010 | 500011 => Meaning::Refused,
        3100181 | 3100197 | 3100326 | 3200316..=3200641 | 3400052..=3400214 | 3401010 => Meaning::Refused,
        _ => Meaning::Unknown,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_codes_outside_the_long_ranges_are_known_too() {
        assert_eq!([34040, 170382, 3400139].map(meaning), [Meaning::Refused, Meaning::Rules, Meaning::Refused]);
        assert_eq!(meaning(34041), Meaning::Unknown);
    }
}
