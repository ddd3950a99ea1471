//! `ordergate top`: a live view of the gateway.

mod accounts;
mod budgets;
mod cells;
mod layout;
mod nodes;
mod strategies;
#[cfg(test)]
mod tests;
mod view;
mod waits;

use std::collections::{BTreeMap, VecDeque};
use std::io::IsTerminal;

use anyhow::ensure;
use ordergate_base::time::ms;
use ordergate_client::Client;
use ordergate_protocol::{Hello, Name, Status};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use super::{Socket, status};

const SAMPLE_MS: u64 = 500;
const SAMPLES: usize = 240;
/// The samples over which a strategy's rate and share are taken.
const RATE_SAMPLES: usize = 20;

/// The latest status, and what earlier ones showed.
#[derive(Default)]
struct Screen {
    status: Option<Status>,
    /// Why the status is not current.
    trouble: Option<String>,
    /// By account and budget: the percentage in use, oldest first.
    history: BTreeMap<(Name, Name), VecDeque<u64>>,
    /// By strategy: the gateway's uptime and the strategy's count of requests.
    sent: BTreeMap<Name, VecDeque<(u64, u64)>>,
    /// Whether every row is drawn, and not only those that fit.
    shows_all: bool,
    scroll: u16,
}

fn keep<T>(samples: &mut VecDeque<T>, sample: T, most: usize) {
    samples.drain(..(samples.len() + 1).saturating_sub(most));
    samples.push_back(sample);
}

impl Screen {
    fn take(&mut self, status: Status) {
        for (account, state) in &status.accounts {
            for (name, budget) in &state.budgets {
                let percent = budgets::percent(budget.used, budget.outside, budget.limit);
                keep(self.history.entry((account.clone(), name.clone())).or_default(), percent, SAMPLES);
            }
        }
        self.sent.retain(|name, samples| {
            status.strategies.contains_key(name) && samples.back().is_some_and(|(at, _)| *at <= status.uptime_ms)
        });
        for (name, strategy) in &status.strategies {
            keep(self.sent.entry(name.clone()).or_default(), (status.uptime_ms, strategy.sent), RATE_SAMPLES);
        }
        self.status = Some(status);
        self.trouble = None;
    }

    /// Requests a second.
    fn rate(&self, strategy: &Name) -> f64 {
        let ends = self.sent.get(strategy).and_then(|samples| samples.front().zip(samples.back()));
        ends.map_or(0.0, |(first, last)| {
            last.1.saturating_sub(first.1) as f64 * 1000.0 / last.0.saturating_sub(first.0).max(1) as f64
        })
    }
}

pub(super) async fn run(socket: &Socket) -> anyhow::Result<()> {
    let mut client = socket.connect(Hello::observer()).await?;
    ensure!(std::io::stdout().is_terminal(), "`top` needs a terminal; use `status`");
    client.reconnect_for(ms(0));
    let mut terminal = ratatui::try_init()?;
    let result = show(&mut terminal, socket, Some(client)).await;
    ratatui::restore();
    result
}

async fn show(terminal: &mut DefaultTerminal, socket: &Socket, mut client: Option<Client>) -> anyhow::Result<()> {
    let mut screen = Screen::default();
    loop {
        // A fresh connection after each failure, so that unanswered requests do not pile up.
        let fetched = async {
            status::fetch_any(&mut *match &mut client {
                Some(client) => client,
                none => none.insert(socket.connect(Hello::observer()).await?),
            })
            .await
        };
        match fetched.await {
            Ok(status) => screen.take(status),
            Err(error) => (screen.trouble, client) = (Some(format!("{error:#}")), None),
        }
        while client
            .as_mut()
            .is_some_and(|client| matches!(futures::FutureExt::now_or_never(client.next()), Some(Ok(_))))
        {}
        let next = std::time::Instant::now() + ms(SAMPLE_MS);
        loop {
            terminal.draw(|frame| view::draw(frame, &mut screen))?;
            if !event::poll(next.saturating_duration_since(std::time::Instant::now()))? {
                break;
            }
            let Event::Key(key) = event::read()? else { continue };
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
                KeyCode::Char('a') => screen.shows_all = !screen.shows_all,
                KeyCode::Down | KeyCode::Char('j') => screen.scroll = screen.scroll.saturating_add(1),
                KeyCode::Up | KeyCode::Char('k') => screen.scroll = screen.scroll.saturating_sub(1),
                _ => {}
            }
        }
    }
}
