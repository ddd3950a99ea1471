//! What holds on Rails alone.

mod bans;
mod connections;
mod irregular;
mod refusals;

use crate::scenarios::identity::assert_host_serves;

#[test]
fn its_own_hosts_are_their_environment() {
    assert_host_serves("rails", "order.rails.xyz", "production");
    assert_host_serves("rails", "order.sandbox.rails.xyz", "sandbox");
}
