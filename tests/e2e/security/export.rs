//! An export as a list of lines, which a test can change as a forger would.

use nixfleet_proto::{Digest, log::Entry};
use serde_json::value::RawValue;

use super::*;

#[derive(Clone)]
pub struct Export(pub Vec<String>);

impl Export {
    pub fn of(fleet: &Fleet) -> Self {
        Self(fleet.line("audit export").ok().stdout.lines().map(str::to_owned).collect())
    }

    pub fn head(&self) -> String {
        let end: Value = serde_json::from_str(self.0.last().unwrap()).unwrap();
        end["end"]["head"].as_str().unwrap().to_owned()
    }

    /// The entry that a line holds, if it holds one.
    pub fn entry(&self, index: usize) -> Option<Entry> {
        #[derive(serde::Deserialize)]
        struct Line {
            entry: Stored,
        }
        #[derive(serde::Deserialize)]
        struct Stored {
            body: Box<RawValue>,
        }
        let line: Line = serde_json::from_str(&self.0[index]).ok()?;
        Some(serde_json::from_str(line.entry.body.get()).unwrap())
    }

    /// The index of the first line that holds `text`.
    pub fn find(&self, text: &str) -> usize {
        self.0.iter().position(|line| line.contains(text)).expect(text)
    }

    pub fn edit(&self, change: impl FnOnce(&mut Vec<String>)) -> Self {
        let mut lines = self.0.clone();
        change(&mut lines);
        assert!(lines != self.0);
        Self(lines)
    }

    pub fn replace(&self, from: &str, to: &str) -> Self {
        let index = self.find(from);
        self.edit(|lines| lines[index] = lines[index].replace(from, to))
    }

    /// Changes each entry, and then numbers and chains them all anew.
    pub fn rewrite(&self, change: impl Fn(&mut Entry)) -> Self {
        let (mut lines, mut sequence, mut head) = (self.0.clone(), 0, None);
        for (index, line) in lines.iter_mut().enumerate() {
            let Some(mut entry) = self.entry(index) else { continue };
            change(&mut entry);
            sequence += 1;
            (entry.sequence, entry.previous) = (sequence, head);
            *line = line_of(&entry);
            head = Some(Digest::of(serde_json::to_string(&entry).unwrap()));
        }
        let end = serde_json::json!({ "end": { "sequence": sequence, "head": head } });
        *lines.last_mut().unwrap() = end.to_string();
        Self(lines)
    }

    /// `flags` are empty, or begin with a space.
    #[track_caller]
    pub fn verify(&self, fleet: &Fleet, flags: &str) -> Run {
        fleet.write("audit.jsonl", self.0.join("\n") + "\n");
        fleet.line(&format!("audit verify audit.jsonl{flags}"))
    }
}

pub fn line_of(entry: &Entry) -> String {
    let body = serde_json::to_string(entry).unwrap();
    format!(r#"{{"entry":{{"hash":"{}","body":{body}}}}}"#, Digest::of(&body))
}
