//! Text from outside: checking it, and making it safe to show.

/// Escapes control and direction-changing characters and cuts the text after `most` characters, so that it can
/// neither forge a log line nor drive a terminal.
pub fn printable(text: &str, most: usize) -> String {
    let mut shown = String::new();
    for (count, c) in text.chars().enumerate() {
        if count == most {
            shown.push('…');
            break;
        }
        if is_hidden(c) {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

/// The same JSON, with the characters that could drive a terminal written as escapes.
pub fn printable_json(json: &str) -> String {
    json.chars().map(|c| if is_hidden(c) { format!("\\u{:04x}", c as u32) } else { c.to_string() }).collect()
}

pub fn is_hidden(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
}

/// The first names, for an error that says which exist.
pub fn listed(names: impl Iterator<Item = impl AsRef<str>>) -> String {
    const MOST: usize = 12;
    let mut names: Vec<_> = names.take(MOST + 1).map(|name| name.as_ref().to_owned()).collect();
    if names.len() > MOST {
        names[MOST] = "and more".into();
    }
    if names.is_empty() { "none".into() } else { names.join(", ") }
}

/// Whether `text` can name a strategy or an account.
pub fn is_name(text: &str) -> bool {
    (1..=64).contains(&text.len()) && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.:@".contains(&b))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_and_cuts() {
        assert_eq!(printable("a\n\x1b[2J\u{202e}é", 20), "a\\n\\u{1b}[2J\\u{202e}é");
        assert_eq!(printable("abcdef", 3), "abc…");
    }
}
