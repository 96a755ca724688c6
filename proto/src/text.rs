//! Free text from users and hosts.

use std::{fmt, sync::Arc};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Free text, bounded in size, in which nothing can steer a terminal.
///
/// Control characters are replaced by their escapes where the text enters. Line breaks are kept
/// by [`Text::as_str`]; `Display` gives one line.
#[derive(
    Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(from = "String")]
#[schemars(inline, description = "")]
pub struct Text(Arc<str>);

impl Text {
    /// Longer text is cut, and ends in `…`.
    pub const MAX_BYTES: usize = 4096;

    pub fn new(text: impl fmt::Display) -> Self {
        let mut clean = String::new();
        for c in text.to_string().replace("\r\n", "\n").chars() {
            if steers_a_terminal(c) {
                clean.extend(c.escape_default());
            } else {
                clean.push(c);
            }
            if clean.len() > Self::MAX_BYTES {
                while clean.len() > Self::MAX_BYTES - '…'.len_utf8() {
                    clean.pop();
                }
                clean.push('…');
                break;
            }
        }
        Self(clean.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

pub(crate) fn steers_a_terminal(c: char) -> bool {
    let reorders = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    reorders || (c.is_control() && c != '\n')
}

impl From<String> for Text {
    fn from(text: String) -> Self {
        Self::new(text)
    }
}

impl From<&str> for Text {
    fn from(text: &str) -> Self {
        Self::new(text)
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.trim_end().replace('\n', " | "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escape_sequences_stay_text_and_display_is_one_line() {
        let text: Text = serde_json::from_str(r#""a\u001b[2J\r\nb\u202ec\n""#).unwrap();
        assert_eq!(text.to_string(), r"a\u{1b}[2J | b\u{202e}c");
    }

    #[test]
    fn long_text_is_cut_once() {
        let text = Text::new("é".repeat(9000));
        assert!(text.as_str().len() <= Text::MAX_BYTES && text.as_str().ends_with('…'));
        assert_eq!(Text::new(text.as_str()), text);
    }
}
