//! Each venue's refusals and rare messages: what they mean, and how little they close.

mod bullish;
mod bybit;
mod rails;
