//! Problems as users see them: file, line, key, cause and fix.

use std::fmt::{self, Display, Write};

use nixfleet_proto::Text;

use super::{Problem, Problems, Step};

/// An error or a warning about one place in a file. `Display` gives its key and message.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Diagnostic {
    /// Empty for an error of syntax, or one about the whole file.
    pub path: Vec<Step>,
    pub message: Text,
    pub position: Option<Position>,
}

/// A place in a file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Position {
    /// Set if it is not the file that was read, as with a Nix file's imports.
    pub file: Option<Text>,
    /// Counted from 1.
    pub line: usize,
    /// In characters, counted from 1.
    pub column: usize,
    /// The text of the line, or of the part near the column. May be empty.
    pub excerpt: Text,
}

/// Why a file is refused: at least one error, in the order of the file.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Diagnostics {
    pub list: Vec<Diagnostic>,
    /// Whether the search for errors stopped early.
    pub truncated: bool,
}

impl Diagnostic {
    /// One line: `fleet.toml:12:1: hosts.web.chanel: unknown key; ...`.
    pub fn in_file(&self, name: impl Display) -> String {
        match &self.position {
            Some(Position { file: Some(file), line, column, .. }) => {
                format!("{file}:{line}:{column}: {self}")
            }
            Some(Position { line, column, .. }) => format!("{name}:{line}:{column}: {self}"),
            None => format!("{name}: {self}"),
        }
    }
}

impl Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bare = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
        for (depth, step) in self.path.iter().enumerate() {
            let dot = if depth == 0 { "" } else { "." };
            match step {
                Step::Index(index) => write!(f, "[{index}]")?,
                Step::Key(key) if !key.is_empty() && key.chars().all(bare) => {
                    write!(f, "{dot}{key:.253}")?;
                }
                Step::Key(key) => write!(f, "{dot}{:?}", format!("{key:.253}"))?,
            }
        }
        write!(f, "{}{}", if self.path.is_empty() { "" } else { ": " }, self.message)
    }
}

impl Diagnostics {
    pub(super) fn of(message: impl Display) -> Self {
        let only = Diagnostic { path: Vec::new(), message: Text::new(message), position: None };
        Self { list: vec![only], truncated: false }
    }

    /// Every error with its line of the file, under a count if there are several.
    pub fn in_file(&self, name: impl Display) -> String {
        let mut text = match (self.list.len(), self.truncated) {
            (_, true) => format!("{name} has many errors; at most {} are shown\n", Problems::MOST),
            (1, _) => String::new(),
            (count, _) => format!("{name} has {count} errors\n"),
        };
        for diagnostic in &self.list {
            let _ = writeln!(text, "{}", diagnostic.in_file(&name));
            if let Some(at) = diagnostic.position.as_ref().filter(|at| !at.excerpt.is_empty()) {
                let _ = writeln!(text, "{:>6} | {}", at.line, at.excerpt);
            }
        }
        text.trim_end().to_owned()
    }
}

/// One line for all errors, without the file's name.
impl Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, diagnostic) in self.list.iter().enumerate() {
            f.write_str(if index == 0 { "" } else { " | " })?;
            if let Some(at) = &diagnostic.position {
                write!(f, "line {}: ", at.line)?;
            }
            diagnostic.fmt(f)?;
        }
        Ok(())
    }
}

impl std::error::Error for Diagnostics {}

/// Turns byte offsets into lines and columns, in one pass over the text.
pub(super) fn place(text: &str, mut found: Vec<(Problem, Option<usize>)>) -> Vec<Diagnostic> {
    found.sort_by_key(|(_, offset)| offset.unwrap_or(usize::MAX));
    let (mut done, mut line, mut column) = (0, 1, 1);
    let mut advance = |offset: usize| {
        let offset = (0..=offset.min(text.len())).rfind(|at| text.is_char_boundary(*at));
        let offset = offset.unwrap_or(0);
        for c in text[done..offset].chars() {
            (line, column) = if c == '\n' { (line + 1, 1) } else { (line, column + 1) };
        }
        done = offset;
        Position { file: None, line, column, excerpt: excerpt(text, offset) }
    };
    let diagnostics = found.into_iter().map(|(Problem { path, message }, offset)| Diagnostic {
        path,
        message: Text::new(message),
        position: offset.map(&mut advance),
    });
    diagnostics.collect()
}

fn excerpt(text: &str, offset: usize) -> Text {
    let before = text[..offset].char_indices().rev().take(50).take_while(|(_, c)| *c != '\n');
    let start = before.last().map_or(offset, |(start, _)| start);
    let line: String = text[start..].chars().take(120).take_while(|c| *c != '\n').collect();
    Text::new(line.trim().replace('\t', " "))
}
