//! TOML, read into the same tree as JSON.

use serde_json::{Number, Value};
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{MAX_DEPTH, Step, SyntaxError, too_deep};

/// How much of a large file is tried first.
const SAMPLE_BYTES: usize = 256 << 10;
/// More errors than this cannot come just from truncating a valid file.
const MAX_SAMPLE_ERRORS: usize = 1000;

pub(super) fn parse(text: &str) -> Result<Value, Vec<SyntaxError>> {
    // Try a sample first: the parser collects all errors, so a huge bad file would fill memory.
    if let Some(end) = (SAMPLE_BYTES..text.len()).find(|at| text.is_char_boundary(*at)) {
        let errors = describe(&DeTable::parse_recoverable(&text[..end]).1);
        if errors.len() > MAX_SAMPLE_ERRORS
            || errors.iter().any(|error| error.message == too_deep())
        {
            return Err(errors);
        }
    }
    let (table, errors) = DeTable::parse_recoverable(text);
    if !errors.is_empty() {
        return Err(describe(&errors));
    }
    convert(Spanned::new(0..0, DeValue::Table(table.into_inner())), 0).map_err(|error| vec![error])
}

fn describe(errors: &[toml::de::Error]) -> Vec<SyntaxError> {
    let describe = |error: &toml::de::Error| SyntaxError {
        offset: error.span().map_or(0, |span| span.start),
        message: match error.message() {
            message if message.contains("recurs") => too_deep(),
            message => message.to_owned(),
        },
    };
    errors.iter().map(describe).collect()
}

fn convert(value: Spanned<DeValue<'_>>, depth: usize) -> Result<Value, SyntaxError> {
    let offset = value.span().start;
    let out_of_range = || SyntaxError { offset, message: "this number is out of range".to_owned() };
    Ok(match value.into_inner() {
        DeValue::Array(_) | DeValue::Table(_) if depth == MAX_DEPTH => {
            return Err(SyntaxError { offset, message: too_deep() });
        }
        DeValue::String(text) => text.into_owned().into(),
        DeValue::Boolean(value) => value.into(),
        DeValue::Datetime(time) => time.to_string().into(),
        DeValue::Integer(number) => {
            i64::from_str_radix(number.as_str(), number.radix()).map_err(|_| out_of_range())?.into()
        }
        DeValue::Float(number) => {
            number.as_str().parse().ok().and_then(Number::from_f64).ok_or_else(out_of_range)?.into()
        }
        DeValue::Array(items) => {
            items.into_iter().map(|item| convert(item, depth + 1)).collect::<Result<_, _>>()?
        }
        DeValue::Table(table) => table
            .into_iter()
            .map(|(key, value)| Ok((key.into_inner().into_owned(), convert(value, depth + 1)?)))
            .collect::<Result<_, _>>()?,
    })
}

/// Where the key or item at each path starts, or else the nearest one that encloses it.
pub(super) fn locate(text: &str, paths: &[&[Step]]) -> Vec<Option<usize>> {
    let root = DeValue::Table(DeTable::parse_recoverable(text).0.into_inner());
    let offsets = paths.iter().map(|path| {
        let (mut value, mut offset) = (&root, None);
        for step in *path {
            let child = match (value, step) {
                (DeValue::Table(table), Step::Key(key)) => {
                    table.get_key_value(key.as_str()).map(|(key, value)| (key.span(), value))
                }
                (DeValue::Array(items), Step::Index(index)) => {
                    items.get(*index).map(|item| (item.span(), item))
                }
                _ => None,
            };
            let Some((span, child)) = child else { break };
            (value, offset) = (child.get_ref(), Some(span.start));
        }
        offset
    });
    offsets.collect()
}
