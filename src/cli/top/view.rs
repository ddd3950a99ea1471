//! Draws `top`: either the rows that fit the terminal, or all of them to scroll through.

use ordergate_protocol::Status;
use ratatui::Frame;
use ratatui::style::Stylize;
use ratatui::text::Line;
use ratatui::widgets::Paragraph;

use super::cells::wrap;
use super::layout::{self, Row, Section};
use super::{Screen, accounts, budgets, nodes, strategies, waits};
use crate::cli::table::span;

pub(super) fn draw(frame: &mut Frame<'_>, screen: &mut Screen) {
    let area = frame.area();
    let width = usize::from(area.width);
    let height = usize::from(area.height);
    let mut lines: Vec<_> =
        screen.trouble.iter().flat_map(|trouble| alarm(&format!("NOT CURRENT: {trouble}"), width)).collect();
    if let Some(status) = &screen.status {
        lines.push(title(status, screen.shows_all));
        let first = vec![
            alarms(status, width),
            nodes::section(status, width),
            accounts::section(status, width),
            strategies::section(screen, status, width),
            waits::section(status, width),
        ];
        let room = if screen.shows_all { u16::MAX.into() } else { height };
        lines.extend(layout::fit(first, budgets::section(screen, status, width), room.saturating_sub(lines.len())));
    }
    screen.scroll = screen.scroll.min((lines.len() as u16).saturating_sub(area.height));
    frame.render_widget(Paragraph::new(lines).scroll((screen.scroll, 0)), area);
}

fn title(status: &Status, shows_all: bool) -> Line<'static> {
    let keys = if shows_all { "arrows scroll, a fits the screen" } else { "a shows all rows" };
    Line::from(vec![
        format!("ordergate {}", status.version).bold(),
        format!("  up {}   q quits, {keys}", span(status.uptime_ms)).dark_gray(),
    ])
}

fn alarms(status: &Status, width: usize) -> Section {
    let refusal = status.refusals().map(|cause| format!("ENTRIES ARE REFUSED: {cause}"));
    let halts = status.halts.iter().map(|halt| format!("HALTED: {halt}"));
    Section::new("alarms", None, refusal.chain(halts).map(|text| alarm(&text, width)).collect())
}

fn alarm(text: &str, width: usize) -> Row {
    wrap(text, width).into_iter().map(|line| line.white().on_red().into()).collect()
}
