//! Clusters of real processes on a three-member etcd. `cargo test` needs no etcd, so these run only when asked for:
//! `cargo test --test e2e -- --ignored --test-threads 1`.

mod etcd;
mod faults;
mod getting_out;
mod joining;
mod operating;
mod proxy;
mod rig;
mod sharing;
