//! Draws `top` as lines of text, which scroll when there are more than fit.

use ratatui::Frame;
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::Paragraph;

use super::Screen;
use crate::base::text::printable;
use crate::cli::table::span;
use crate::protocol::{AccountState, AccountStatus, Name, Status};

const LABEL: usize = 22;
const BAR: usize = 20;
const FIGURES: usize = 32;

pub(super) fn draw(frame: &mut Frame<'_>, screen: &mut Screen) {
    let area = frame.area();
    let mut lines = Vec::new();
    lines.extend(screen.trouble.iter().map(|trouble| alarm(&format!("NOT CURRENT: {trouble}"))));
    if let Some(status) = &screen.status {
        lines.push(Line::from(vec![
            format!("ordergate {}", status.version).bold(),
            format!("  up {}   q quits, arrows scroll", span(status.uptime_ms)).dark_gray(),
        ]));
        lines.extend(status.journal_error.iter().map(|cause| alarm(&format!("PLACES ARE REFUSED: {cause}"))));
        lines.extend(status.halts.iter().map(|halt| alarm(&format!("HALTED: {halt}"))));
        for (name, account) in &status.accounts {
            account_lines(
                &mut lines,
                screen,
                name,
                account,
                usize::from(area.width).saturating_sub(LABEL + BAR + FIGURES + 4),
            );
        }
        strategy_lines(&mut lines, screen, status);
    }
    screen.scroll = screen.scroll.min((lines.len() as u16).saturating_sub(area.height));
    frame.render_widget(Paragraph::new(lines).scroll((screen.scroll, 0)), area);
}

fn alarm(text: &str) -> Line<'static> {
    printable(text, 300).white().on_red().into()
}

fn label(text: &str) -> Span<'static> {
    format!("  {:LABEL$}", printable(text, LABEL - 2)).into()
}

/// Each part in its colour, out of `whole`.
fn bar(parts: &[(u32, Color)], whole: u32) -> Vec<Span<'static>> {
    let mut left = BAR;
    let mut spans: Vec<_> = (parts.iter())
        .map(|(part, colour)| {
            let cells = (*part as usize * BAR).div_ceil(whole.max(1) as usize).min(left);
            left -= cells;
            "■".repeat(cells).fg(*colour)
        })
        .collect();
    spans.push("·".repeat(left).dark_gray());
    spans
}

fn gauge(name: &str, bar: Vec<Span<'static>>, figures: String, more: Span<'static>) -> Line<'static> {
    [vec![label(name)], bar, vec![format!(" {figures:FIGURES$} ").into(), more]].concat().into()
}

fn account_lines(
    lines: &mut Vec<Line<'static>>,
    screen: &Screen,
    name: &Name,
    account: &AccountStatus,
    history_width: usize,
) {
    let colour = match account.state {
        AccountState::Ready => Color::Green,
        AccountState::Connecting | AccountState::Throttled => Color::Yellow,
        _ => Color::Red,
    };
    let left = account.retry_after_ms.map_or(String::new(), |ms| format!(", {} left", span(ms.next_multiple_of(1000))));
    let mut head = vec![
        format!("{name} ").bold(),
        format!("{} {}  ", account.venue, account.tier).dark_gray(),
        format!("{}{left} ", account.state.word()).fg(colour).bold(),
    ];
    for (name, link) in &account.connections {
        head.push(format!(" {name} {}", link.state).fg(if link.state == "up" { Color::DarkGray } else { Color::Red }));
    }
    lines.extend([Line::default(), head.into()]);
    lines.extend(account.last_error.iter().map(|error| Line::from(format!("  {}", printable(error, 300)).red())));
    for (budget_name, budget) in &account.budgets {
        let samples: Vec<_> = screen
            .history
            .get(&(name.clone(), budget_name.clone()))
            .into_iter()
            .flatten()
            .rev()
            .take(history_width)
            .collect();
        // A budget that is hardly touched is no news.
        if budget.closed_ms.is_none() && samples.iter().all(|percent| **percent < 15) {
            continue;
        }
        let history: String = samples
            .iter()
            .rev()
            .map(|percent| ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][(**percent as usize * 8 / 101).min(7)])
            .collect();
        let note = match budget.closed_ms {
            Some(ms) => format!(", shut {}", span(ms.next_multiple_of(1000))),
            None if budget.outside > 0 => format!(", {} outside", budget.outside),
            None => String::new(),
        };
        let parts = [(budget.used, Color::Green), (budget.outside, Color::Magenta), (budget.reserved, Color::Blue)];
        lines.push(gauge(
            budget_name,
            bar(&parts, budget.limit),
            format!("{}/{} per {}{note}", budget.used, budget.limit, span(budget.window_ms)),
            history.cyan(),
        ));
    }
    for (name, cap) in account.caps.iter().filter(|(_, cap)| cap.open + cap.foreign > 0) {
        let others = if cap.foreign > 0 { format!(", {} outside", cap.foreign) } else { String::new() };
        let parts = [(cap.open, Color::Yellow), (cap.foreign, Color::Magenta)];
        lines.push(gauge(
            name,
            bar(&parts, cap.limit),
            format!("{}/{} orders open{others}", cap.open, cap.limit),
            "".into(),
        ));
    }
    if let Some(longest) = account.waiting.iter().max_by_key(|wait| wait.longest_ms) {
        let count: u64 = account.waiting.iter().map(|wait| wait.count).sum();
        lines.push(
            vec![
                label("waiting"),
                format!("{count}, for up to {}: {}", span(longest.longest_ms), printable(&longest.reason, 200))
                    .yellow(),
            ]
            .into(),
        );
    }
}

fn strategy_lines(lines: &mut Vec<Line<'static>>, screen: &Screen, status: &Status) {
    let head = format!(
        "{:1$}{2:BAR$} {3:>5} {4:>7} {5:>6} {6:>6} {7:>9} {8:>9}",
        "strategy",
        LABEL + 2,
        "share of requests",
        "",
        "per s",
        "weight",
        "orders",
        "queue ms",
        "venue ms"
    );
    lines.extend([Line::default(), head.bold().into()]);
    let total: f64 = status.strategies.keys().map(|name| screen.rate(name)).sum();
    for (name, strategy) in &status.strategies {
        let rate = screen.rate(name);
        let share = if total > 0.0 { (rate * 100.0 / total).round() as u32 } else { 0 };
        let (wait, latency) = (strategy.wait_us as f64 / 1000.0, strategy.latency_us as f64 / 1000.0);
        let figures =
            format!("{share:>4}% {rate:>7.1} {:>6} {:>6} {wait:>9.1} {latency:>9.2}", strategy.weight, strategy.orders);
        lines.push(gauge(
            name,
            bar(&[(share, Color::Cyan)], 100),
            figures,
            if strategy.connected { "" } else { "gone" }.red(),
        ));
    }
}
