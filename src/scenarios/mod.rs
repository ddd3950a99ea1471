//! The real engine, journal and venue code against the simulators, on a simulated clock. The simulator is the judge.

mod bot;
mod capture;
mod claims;
mod clocks;
mod cluster;
mod conformance;
mod dense;
mod exits;
mod guest;
mod identity;
mod isolation;
mod journal;
mod keys;
mod network;
mod others;
mod own_position;
mod pacing;
mod positions;
mod recovery;
mod reload;
mod rights;
mod risk;
mod seeded;
mod succession;
mod venues;
mod way_out;
mod wildcards;
mod world;

/// The daemon's allocator, which also makes the seeds run faster.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
