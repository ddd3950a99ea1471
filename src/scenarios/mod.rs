//! The real engine, journal and venue code against the simulators, on a simulated clock. The simulator is the judge.

mod bans;
mod batches;
mod bot;
mod bullish;
mod bybit;
mod capture;
mod claims;
mod clocks;
mod cluster;
mod conformance;
mod connections;
mod dense;
mod exits;
mod guest;
mod identity;
mod irregular;
mod isolation;
mod journal;
mod keys;
mod margin_mode;
mod native;
mod network;
mod others;
mod own_position;
mod pacing;
mod positions;
mod recovery;
mod refusals;
mod reload;
mod replay;
mod rights;
mod risk;
mod seeded;
mod succession;
mod way_out;
mod wildcards;
mod world;

/// The daemon's allocator, which also makes the seeds run faster.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
