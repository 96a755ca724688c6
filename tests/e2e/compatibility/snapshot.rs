//! A part of the interface as a set of small facts, kept in `tests/snapshots`.
//!
//! In a file, each subject at the margin has each of the indented items below it.

use std::{
    collections::{BTreeMap, BTreeSet},
    env, fs,
};

use crate::harness::Sandbox;

const INDENT: &str = "    ";
const WIDTH: usize = 100;

#[derive(Debug, Default, PartialEq)]
pub struct Snapshot(BTreeSet<(String, String)>);

impl Snapshot {
    pub fn add(&mut self, subject: impl Into<String>, item: impl Into<String>) {
        self.0.insert((subject.into(), item.into()));
    }

    /// Fails unless this is what the file `name` holds. Under `make snapshots` it writes the file.
    #[track_caller]
    pub fn check(&self, name: &str, about: &str) {
        let text = format!("# {about}\n# Written by `make snapshots`.\n{}", self.render());
        assert_eq!(Self::parse(&text), *self, "a fact holds the separator");
        let file = format!("tests/snapshots/{name}.txt");
        let path = Sandbox::repository().join(&file);
        if env::var_os("NIXFLEET_WRITE_SNAPSHOTS").is_some() {
            return fs::write(path, text).unwrap();
        }
        let kept = Self::parse(&fs::read_to_string(path).unwrap());
        let (gone, new) = (kept.without(self), self.without(&kept));
        assert!(
            gone.is_empty(),
            "users may rely on these parts of {file}, which are gone; put them back:\n{gone}\n\
             These are new:\n{new}"
        );
        assert!(new.is_empty(), "{file} lacks these; `make snapshots` adds them for good:\n{new}");
    }

    fn without(&self, other: &Self) -> String {
        Self(self.0.difference(&other.0).cloned().collect()).render()
    }

    /// Subjects that have the same items share a block.
    fn render(&self) -> String {
        let mut items = BTreeMap::<&str, Vec<&str>>::new();
        for (subject, item) in &self.0 {
            items.entry(subject).or_default().push(item);
        }
        let mut blocks: Vec<(Vec<&str>, Vec<&str>)> = Vec::new();
        for (subject, items) in items {
            match blocks.iter_mut().find(|(_, others)| *others == items) {
                Some((subjects, _)) => subjects.push(subject),
                None => blocks.push((vec![subject], items)),
            }
        }
        blocks.iter().map(|(subjects, items)| wrap("", subjects) + &wrap(INDENT, items)).collect()
    }

    fn parse(text: &str) -> Self {
        let (mut snapshot, mut subjects, mut has_items) = (Self::default(), Vec::new(), false);
        for line in text.lines().filter(|line| !line.starts_with('#')) {
            let words = line.trim().trim_end_matches(',').split(", ");
            if line.starts_with(INDENT) {
                words.for_each(|item| subjects.iter().for_each(|it| snapshot.add(*it, item)));
                has_items = true;
            } else {
                if std::mem::take(&mut has_items) {
                    subjects.clear();
                }
                subjects.extend(words);
            }
        }
        snapshot
    }
}

fn wrap(indent: &str, words: &[&str]) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in words {
        match lines.last_mut().filter(|line| line.len() + word.len() + 3 <= WIDTH) {
            Some(line) => *line += &format!(", {word}"),
            None => lines.push(format!("{indent}{word}")),
        }
    }
    lines.join(",\n") + "\n"
}
