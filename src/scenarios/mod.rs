//! The real engine, journal and venue code against the simulators, on a simulated clock. The simulator is the judge.

mod bans;
mod batches;
mod bot;
mod bullish;
mod bybit;
mod conformance;
mod connections;
mod irregular;
mod journal;
mod network;
mod pacing;
mod reload;
mod risk;
mod seeded;
mod world;
