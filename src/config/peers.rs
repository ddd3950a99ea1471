//! Who may use the socket, by the credentials that the kernel reports.

use nix::unistd::{Group, Uid, User};
use ordergate_protocol::{Error, ErrorCode};

use super::file::{Access, List};

#[derive(Clone, Debug, Default)]
pub(crate) struct Peers {
    /// With neither list set, whoever the socket's mode lets in may connect.
    restricted: bool,
    users: Vec<u32>,
    groups: Vec<u32>,
    admins: Vec<u32>,
}

pub(super) fn uid(user: &str) -> Result<u32, String> {
    let named = || User::from_name(user).ok().flatten().map(|user| user.uid.as_raw());
    user.parse().ok().or_else(named).ok_or(format!("there is no user `{user}`"))
}

impl Peers {
    pub(super) fn resolve(access: &Access) -> Result<Peers, String> {
        let uids = |key: &str, list: &Option<List>| {
            list.iter()
                .flat_map(|list| &list.0)
                .map(|user| uid(user).map_err(|error| format!("access.{key}: {error}")))
                .collect::<Result<Vec<_>, _>>()
        };
        let mut peers = Peers {
            restricted: access.users.is_some() || access.groups.is_some(),
            users: uids("users", &access.users)?,
            groups: Vec::new(),
            admins: if access.admins.is_some() {
                uids("admins", &access.admins)?
            } else {
                vec![0, Uid::effective().as_raw()]
            },
        };
        for name in access.groups.iter().flat_map(|list| &list.0) {
            let group = match name.parse::<u32>() {
                Ok(gid) => Group::from_gid(gid.into())
                    .ok()
                    .flatten()
                    .map_or(Some((gid, Vec::new())), |group| Some((gid, group.mem))),
                Err(_) => Group::from_name(name).ok().flatten().map(|group| (group.gid.as_raw(), group.mem)),
            };
            let (gid, members) = group.ok_or(format!("access.groups: there is no group `{name}`"))?;
            peers.groups.push(gid);
            peers.users.extend(members.iter().filter_map(|member| uid(member).ok()));
        }
        Ok(peers)
    }

    /// The process's own user, as an admin, and nobody else.
    pub fn only_this_user() -> Peers {
        Peers { restricted: true, admins: vec![Uid::effective().as_raw()], ..Peers::default() }
    }

    pub fn may_connect(&self, uid: u32, gid: u32) -> bool {
        !self.restricted || self.is_admin(uid) || self.users.contains(&uid) || self.groups.contains(&gid)
    }

    /// Whether the user and group are an admin's, if they may connect at all.
    pub fn admit(&self, (uid, gid): (u32, u32)) -> Result<bool, Error> {
        if self.may_connect(uid, gid) {
            return Ok(self.is_admin(uid));
        }
        Err(Error::new(ErrorCode::Forbidden, format!("the config's `access` does not let user {uid} connect")))
    }

    pub fn is_admin(&self, uid: u32) -> bool {
        self.admins.contains(&uid)
    }
}
