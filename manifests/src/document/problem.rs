//! What is wrong with a file, by the path of keys that leads to it.

use std::{
    borrow::Borrow,
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
};

/// One step of a path into a file.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(untagged)]
pub enum Step {
    Key(String),
    Index(usize),
}

impl From<&str> for Step {
    fn from(key: &str) -> Self {
        Self::Key(key.to_owned())
    }
}

impl From<usize> for Step {
    fn from(index: usize) -> Self {
        Self::Index(index)
    }
}

/// A path: `at!["edges", 0]`, or `at![parent => "gates"]` to go on from another.
macro_rules! at {
    ($parent:expr => $($step:expr),*) => { [&$parent[..], &at![$($step),*][..]].concat() };
    ($($step:expr),*) => { Vec::from([$($crate::document::Step::from($step)),*]) };
}
pub(crate) use at;

#[derive(Debug, Clone)]
pub(crate) struct Problem {
    pub path: Vec<Step>,
    pub message: String,
}

/// Collects problems, and leaves out those that only follow from earlier ones.
#[derive(Debug, Default)]
pub(crate) struct Problems {
    pub errors: Vec<Problem>,
    pub warnings: Vec<Problem>,
    /// Values that could not be read, and were left out so that the rest could be.
    pub(super) dropped: BTreeSet<Vec<Step>>,
    /// Keys that are absent because they were misspelled.
    pub(super) misspelled: BTreeSet<Vec<Step>>,
}

impl Problems {
    /// How many errors, or warnings, are reported at once.
    pub const MOST: usize = 100;

    pub fn is_full(&self) -> bool {
        self.errors.len() >= Self::MOST
    }

    pub fn takes_warnings(&self) -> bool {
        self.warnings.len() <= Self::MOST
    }

    pub fn error(&mut self, path: Vec<Step>, message: impl Display) {
        if self.is_full() {
            return;
        }
        let path = self.as_written(path);
        if !self.damaged().any(|damaged| damaged.starts_with(&path)) {
            self.record(path, message.to_string());
        }
    }

    pub(super) fn record(&mut self, path: Vec<Step>, message: String) {
        let known = |error: &Problem| error.path == path && error.message == message;
        if !self.is_full() && !self.errors.iter().any(known) {
            self.errors.push(Problem { path, message });
        }
    }

    pub fn warn(&mut self, path: Vec<Step>, message: impl Display) {
        match self.warnings.len() {
            ..Self::MOST => self.warnings.push(Problem { path, message: message.to_string() }),
            Self::MOST => {
                let message = format!("there are more warnings than these {}", Self::MOST);
                self.warnings.push(Problem { path: Vec::new(), message });
            }
            _ => {}
        }
    }

    /// Whether `count` entries are too many, which is then an error.
    pub fn exceeds(&mut self, path: Vec<Step>, count: usize, limit: usize) -> bool {
        if count > limit {
            self.error(path, format!("{count} entries are over the limit of {limit}"));
        }
        count > limit
    }

    /// Reports it if `path` names an entry which the top-level table `section` lacks.
    pub fn require<K: Borrow<str> + Ord, V>(
        &mut self,
        section: &str,
        table: &BTreeMap<K, V>,
        name: &str,
        path: impl FnOnce() -> Vec<Step>,
    ) {
        if table.contains_key(name) || self.is_full() {
            return;
        }
        let entry = at![section, name];
        if !self.damaged().any(|damaged| entry.starts_with(damaged)) {
            let hint = did_you_mean(name, table.keys().map(K::borrow));
            let hint = hint.unwrap_or_else(|| "add it there".to_owned());
            self.error(path(), format!("there is no {} in `{section}`; {hint}", quoted(name)));
        }
    }

    fn damaged(&self) -> impl Iterator<Item = &Vec<Step>> {
        self.dropped.iter().chain(&self.misspelled)
    }

    /// Converts list indices back to those in the file, by counting the dropped items.
    fn as_written(&self, mut path: Vec<Step>) -> Vec<Step> {
        for depth in 0..path.len() {
            let Step::Index(mut index) = path[depth] else { continue };
            for dropped in &self.dropped {
                if let Some([Step::Index(gone)]) = dropped.strip_prefix(&path[..depth]) {
                    index += usize::from(*gone <= index);
                }
            }
            path[depth] = index.into();
        }
        path
    }
}

/// The known word that `given` most likely stands for.
pub(super) fn nearest<'a>(given: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |word: &str| -> String {
        word.chars().filter(|c| !"-_ ".contains(*c)).take(64).flat_map(char::to_lowercase).collect()
    };
    let given = plain(given);
    let scored = known.take(10_000).filter_map(|word| {
        let other = plain(word);
        let distance = strsim::osa_distance(&given, &other);
        let extends = given.len().min(other.len()) >= 3
            && (other.contains(&given) || given.starts_with(&other));
        (distance <= given.len().div_ceil(4) || extends).then_some((distance, word))
    });
    scored.min_by_key(|(distance, _)| *distance).map(|(_, word)| word)
}

pub(crate) fn did_you_mean<'a>(
    given: &str,
    known: impl Iterator<Item = &'a str>,
) -> Option<String> {
    nearest(given, known).map(|word| format!("did you mean {}?", quoted(word)))
}

pub(crate) fn quoted(text: impl Display) -> String {
    let text = text.to_string();
    let cut = if text.chars().nth(80).is_some() { "…" } else { "" };
    format!("`{text:.80}{cut}`")
}

/// The first few of `items`, and how many more there are.
pub(crate) fn some_of<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let mut items = items.into_iter();
    let shown: Vec<_> = items.by_ref().take(5).map(|item| item.to_string()).collect();
    match items.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
