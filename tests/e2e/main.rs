//! The real binary, over real sockets, against simulators on loopback.

mod bad_input;
mod commands;
mod crashes;
mod doctor;
mod going_live;
mod operating;
mod rig;
mod security;
mod simulators;
mod stalls;
mod systemd;
mod trading;
