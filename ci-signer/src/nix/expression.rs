//! A fleet that is written in Nix.

use std::{path::Path, process::Command};

use nixfleet_manifests::{Diagnostic, MAX_FLEET_BYTES, Position};
use nixfleet_proto::Text;
use serde::Deserialize;

use super::{answer, eval_command, literal};
use crate::{Error, Programs, input::read_file, programs::output};

/// A `.nix` file, or an attribute of a flake.
pub(crate) struct Expression<'a> {
    path: &'a Path,
    is_file: bool,
    programs: &'a Programs,
}

#[derive(Deserialize)]
struct Defined {
    file: Text,
    line: usize,
    column: usize,
}

impl<'a> Expression<'a> {
    /// `None` if `path` names something else.
    pub fn at(path: &'a Path, programs: &'a Programs) -> Option<Self> {
        let is_attribute = path.to_string_lossy().contains('#') && !path.exists();
        let is_file =
            !is_attribute && path.extension().is_some_and(|end| end.eq_ignore_ascii_case("nix"));
        (is_file || is_attribute).then_some(Self { path, is_file, programs })
    }

    pub fn to_json(&self) -> Result<String, Error> {
        let name = self.path.display();
        if self.is_file {
            let bytes = read_file(self.path, MAX_FLEET_BYTES)?;
            if bytes.starts_with("\u{feff}".as_bytes()) || bytes.contains(&0) {
                let cause = "Nix reads no byte-order mark or UTF-16; save the file as plain UTF-8";
                return Err(Error::Input(format!("{name}: {cause}")));
            }
        }
        output(&mut self.eval(None), &format!("evaluating {name}"))
    }

    /// Points diagnostics at the Nix source, in place of the JSON that it gave.
    pub fn trace(&self, diagnostics: &mut [Diagnostic]) {
        if diagnostics.is_empty() {
            return;
        }
        let paths: Vec<_> = diagnostics.iter().map(|diagnostic| &diagnostic.path).collect();
        let function = format!("({}) {}", include_str!("positions.nix"), literal(&paths));
        let found = answer::<Vec<Option<Defined>>>(&mut self.eval(Some(&function)), "tracing");
        let mut found = found.unwrap_or_default().into_iter();
        for diagnostic in diagnostics {
            diagnostic.position = found.next().flatten().map(|Defined { file, line, column }| {
                Position { file: Some(file), line, column, excerpt: Text::default() }
            });
        }
    }

    fn eval(&self, function: Option<&str>) -> Command {
        let mut command = eval_command(self.programs);
        command.args(function.iter().flat_map(|function| ["--apply", function]));
        match self.is_file {
            true => command.arg("--file").arg(Path::new(".").join(self.path)),
            false => command.arg("--").arg(self.path),
        };
        command
    }
}
