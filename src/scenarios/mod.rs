//! The real engine, journal and venue code against the simulators, on a simulated clock. The simulator is the judge.

mod bans;
mod batches;
mod bot;
mod bullish;
mod bybit;
mod capture;
mod claims;
mod conformance;
mod connections;
mod exits;
mod guest;
mod irregular;
mod isolation;
mod journal;
mod keys;
mod network;
mod others;
mod pacing;
mod positions;
mod recovery;
mod refusals;
mod reload;
mod rights;
mod risk;
mod seeded;
mod world;
