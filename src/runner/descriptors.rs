//! Shares out the process's file descriptors, so that no listener's connections can take those that the journal, the
//! venues or an admin need.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::config::Config;

/// For the journal, the listeners, the runtimes, admins and the metrics' connections.
const OWN: usize = 160;
/// In a cluster a connection may be passed on, which takes a link and a pair of sockets. A standby's native port also
/// holds those that wait for room at the leader.
const COST_IN_A_CLUSTER: usize = 4;

/// The most connections that each listener serves. They take at most 5/8 of the descriptors, and the venues have the rest.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ConnectionLimits {
    /// On the Unix socket, without the room for admins.
    pub clients: usize,
    /// On each port of the native API.
    pub bots: usize,
    /// On the cluster's port, before they have shown whose they are.
    pub strangers: usize,
}

impl ConnectionLimits {
    const FULL: ConnectionLimits = ConnectionLimits { clients: 256, bots: 512, strangers: 1024 };

    pub fn of(config: &Config) -> ConnectionLimits {
        ConnectionLimits::within(soft_limit(), config.native.accounts.len(), config.cluster.is_some())
    }

    fn within(limit: usize, native_ports: usize, is_cluster: bool) -> ConnectionLimits {
        // The socket gets a quarter, the native ports another, and the cluster's port an eighth.
        let quarter = limit.saturating_sub(OWN) / 4;
        let cost = if is_cluster { COST_IN_A_CLUSTER } else { 1 };
        let connections = quarter / cost;
        // Without native ports, the clients have their quarter too.
        let clients = if native_ports == 0 { connections * 2 } else { connections };
        // A port holds an eighth more, for cancels and exits.
        let bots = connections.checked_div(native_ports).map_or(usize::MAX, |share| share / 9 * 8);
        let strangers = if is_cluster { quarter / 2 } else { usize::MAX };
        ConnectionLimits {
            clients: clients.clamp(1, ConnectionLimits::FULL.clients),
            bots: bots.clamp(1, ConnectionLimits::FULL.bots),
            strangers: strangers.clamp(1, ConnectionLimits::FULL.strangers),
        }
    }
}

fn soft_limit() -> usize {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| usize::try_from(soft).unwrap_or(usize::MAX))
}

/// Raises the soft limit to the hard one. It is low only for the sake of programs that use `select`.
pub(crate) fn raise_descriptor_limit(config: &Config) {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE)
        && soft < hard
        && let Err(error) = setrlimit(Resource::RLIMIT_NOFILE, hard, hard)
    {
        tracing::warn!("cannot raise the limit on open files from {soft} to {hard}: {error}");
    }
    let limits = ConnectionLimits::of(config);
    if limits != ConnectionLimits::FULL {
        let bots = if config.native.accounts.is_empty() {
            String::new()
        } else {
            format!(", and {} on each native port", limits.bots)
        };
        let limit = soft_limit();
        let clients = limits.clients;
        tracing::warn!(
            "the limit of {limit} open files leaves room for {clients} connections on the socket{bots}; \
             raise it with `LimitNOFILE` or `ulimit -n`"
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_listeners_together_leave_three_eighths_to_the_venues() {
        for limit in [1024, 4096, 16_384, 524_288] {
            for (ports, is_cluster) in
                [(0, false), (1, false), (2, false), (40, false), (0, true), (2, true), (40, true)]
            {
                let ConnectionLimits { clients, bots, strangers } = ConnectionLimits::within(limit, ports, is_cluster);
                let served = clients + ports * (bots + bots / 8);
                let taken = if is_cluster { served * COST_IN_A_CLUSTER + strangers } else { served };
                assert!(taken <= (limit - OWN) * 5 / 8, "{taken} of {limit} with {ports} ports");
            }
        }
    }

    #[test]
    fn the_services_limit_has_full_room_for_forty_ports_in_a_cluster() {
        let unit = include_str!("../../systemd/ordergate.service");
        let limit = unit.lines().find_map(|line| line.strip_prefix("LimitNOFILE=")).unwrap();
        assert_eq!(ConnectionLimits::within(limit.parse().unwrap(), 40, true), ConnectionLimits::FULL);
    }
}
