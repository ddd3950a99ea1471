//! The real binary, over real sockets, against simulators on loopback.

mod bad_input;
mod client;
mod cluster;
mod commands;
mod crashes;
mod descriptors;
mod doctor;
mod example;
mod export;
mod going_live;
mod load;
mod native;
mod operating;
mod restarts;
mod rig;
mod security;
mod shell;
mod simulators;
mod stalls;
mod systemd;
mod trading;
mod venue_client;
mod venues;
mod way_out;
mod wildcards;
