//! Files that people write: parsed to one tree, decoded with every error at once, and each error
//! traced back to its line.

mod decode;
mod diagnostic;
mod json;
mod problem;
mod toml;

pub(crate) use decode::{UnknownKeys, decode};
pub use diagnostic::{Diagnostic, Diagnostics, Position};
pub use problem::Step;
pub(crate) use problem::{Problem, Problems, at, did_you_mean, quoted, some_of};
use serde_json::Value;

use crate::decode_text;

/// How deep tables and lists may nest.
const MAX_DEPTH: usize = 64;

/// The syntax of a fleet file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    Toml,
    Json,
    /// JSON if it starts with `{`, and otherwise TOML.
    Detect,
}

/// A file's text, kept so that problems can be traced back to it.
#[derive(Debug, Clone)]
pub(crate) struct Source {
    text: String,
    is_json: bool,
}

/// What a parser could not read, and at which byte.
struct SyntaxError {
    offset: usize,
    message: String,
}

fn too_deep() -> String {
    format!("tables and lists nest more than {MAX_DEPTH} deep, which is the limit")
}

impl Source {
    pub(crate) fn parse(
        bytes: &[u8],
        format: Format,
        max_bytes: u64,
    ) -> Result<(Self, Value), Diagnostics> {
        if bytes.len() as u64 > max_bytes {
            let limit = max_bytes >> 20;
            return Err(Diagnostics::of(format!(
                "the file is larger than the limit of {limit} MiB"
            )));
        }
        let text = decode_text(bytes).map_err(Diagnostics::of)?;
        if text.trim_start().is_empty() {
            return Err(Diagnostics::of("the file is empty"));
        }
        let is_json = match format {
            Format::Detect => text.trim_start().starts_with('{'),
            _ => format == Format::Json,
        };
        let source = Self { text, is_json };
        match if is_json { json::parse(&source.text) } else { toml::parse(&source.text) } {
            Ok(value) => Ok((source, value)),
            // Errors quote their lines, and CI logs are often public.
            Err(_) if source.text.contains("PRIVATE KEY-----\n") => {
                Err(Diagnostics::of("this is a key file; check the order of the arguments"))
            }
            Err(errors) => Err(source.syntax_errors(errors)),
        }
    }

    /// Keeps the first error of each line: the rest follow from it.
    fn syntax_errors(&self, mut errors: Vec<SyntaxError>) -> Diagnostics {
        errors.sort_by_key(|error| error.offset);
        let truncated = errors.len() > Problems::MOST;
        errors.truncate(Problems::MOST);
        let found = errors.into_iter().map(|SyntaxError { offset, message }| {
            (Problem { path: Vec::new(), message }, Some(offset))
        });
        let mut list = diagnostic::place(&self.text, found.collect());
        list.dedup_by_key(|diagnostic| diagnostic.position.as_ref().map(|at| at.line));
        Diagnostics { list, truncated }
    }

    /// Finds each problem's line, and sorts them by it.
    pub(crate) fn locate(&self, problems: Vec<Problem>) -> Vec<Diagnostic> {
        if problems.is_empty() {
            return Vec::new();
        }
        let paths: Vec<_> = problems.iter().map(|problem| &problem.path[..]).collect();
        let offsets = match self.is_json {
            true => json::locate(&self.text, &paths),
            false => toml::locate(&self.text, &paths),
        };
        diagnostic::place(&self.text, problems.into_iter().zip(offsets).collect())
    }

    pub(crate) fn refuse(&self, problems: Problems) -> Diagnostics {
        let truncated = problems.is_full();
        Diagnostics { list: self.locate(problems.errors), truncated }
    }
}
