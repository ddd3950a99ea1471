//! Shares the terminal's height among the sections of `top`.

use ratatui::style::Stylize;
use ratatui::text::Line;

/// One or more lines that are shown or left out together.
pub(super) type Row = Vec<Line<'static>>;

pub(super) struct Section {
    /// What the rows are, in the plural.
    noun: &'static str,
    heading: Option<Line<'static>>,
    /// The most important first.
    rows: Vec<Row>,
    shown: usize,
}

impl Section {
    pub fn new(noun: &'static str, heading: Option<String>, rows: Vec<Row>) -> Section {
        Section { noun, heading: heading.map(|heading| heading.bold().into()), rows, shown: 0 }
    }

    /// With its heading, and the line that counts the rows left out.
    fn height_with(&self, shown: usize) -> usize {
        let rows: usize = self.rows[..shown].iter().map(Vec::len).sum();
        usize::from(shown > 0 && self.heading.is_some()) + rows + usize::from(shown < self.rows.len())
    }

    fn height(&self) -> usize {
        self.height_with(self.shown)
    }

    fn can_grow(&self, spare: usize) -> bool {
        self.shown < self.rows.len() && self.height_with(self.shown + 1) <= self.height() + spare
    }

    fn into_lines(self) -> impl Iterator<Item = Line<'static>> {
        let left_out = self.rows.len() - self.shown;
        let all = self.rows.len();
        let note = (left_out > 0).then(|| format!("… {}: {left_out} of {all} left out", self.noun).dark_gray().into());
        let heading = if self.shown > 0 { self.heading } else { None };
        heading.into_iter().chain(self.rows.into_iter().take(self.shown).flatten()).chain(note)
    }
}

/// The `first` sections share the height evenly, and `last` gets what they leave.
pub(super) fn fit(mut first: Vec<Section>, mut last: Section, height: usize) -> Vec<Line<'static>> {
    grow(&mut first, height.saturating_sub(last.height()));
    let left = height.saturating_sub(first.iter().map(Section::height).sum());
    grow(std::slice::from_mut(&mut last), left);
    first.into_iter().chain([last]).flat_map(Section::into_lines).collect()
}

/// Adds a row to the shortest section, for as long as one fits.
fn grow(sections: &mut [Section], height: usize) {
    loop {
        let spare = height.saturating_sub(sections.iter().map(Section::height).sum());
        let growing = sections.iter_mut().filter(|section| section.can_grow(spare));
        let Some(shortest) = growing.min_by_key(|section| section.height()) else { return };
        shortest.shown += 1;
    }
}
