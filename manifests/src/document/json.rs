//! JSON, with duplicate keys refused.

use std::{collections::BTreeMap, fmt};

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value, value::RawValue};

use super::{MAX_DEPTH, Step, SyntaxError, quoted, too_deep};

pub(super) fn parse(text: &str) -> Result<Value, Vec<SyntaxError>> {
    let mut parser = serde_json::Deserializer::from_str(text);
    let value = Tree { depth: 0 }.deserialize(&mut parser);
    value.and_then(|value| parser.end().map(|()| value)).map_err(|error| {
        let lines = text.split_inclusive('\n').take(error.line().saturating_sub(1));
        let offset = lines.map(str::len).sum::<usize>() + error.column().saturating_sub(1);
        let message = error.to_string();
        let message = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        let hint = match text.as_bytes().get(offset) {
            Some(b'/' | b'#') => "; JSON has no comments, but TOML does",
            _ => "",
        };
        vec![SyntaxError { offset, message: format!("{message}{hint}") }]
    })
}

#[derive(Clone, Copy)]
struct Tree {
    depth: usize,
}

impl Tree {
    fn deeper<E: Error>(self) -> Result<Self, E> {
        match self.depth {
            MAX_DEPTH => Err(E::custom(too_deep())),
            depth => Ok(Self { depth: depth + 1 }),
        }
    }
}

impl<'de> DeserializeSeed<'de> for Tree {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! visit_scalars {
    ($($method:ident $type:ty),*) => {$(
        fn $method<E: Error>(self, value: $type) -> Result<Value, E> {
            Ok(value.into())
        }
    )*};
}

impl<'de> Visitor<'de> for Tree {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    visit_scalars!(visit_bool bool, visit_u64 u64, visit_i64 i64, visit_f64 f64, visit_str &str);

    fn visit_unit<E: Error>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let (inner, mut list) = (self.deeper()?, Vec::new());
        while let Some(item) = items.next_element_seed(inner)? {
            list.push(item);
        }
        Ok(list.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let (inner, mut table) = (self.deeper()?, Map::new());
        while let Some(key) = entries.next_key::<String>()? {
            if table.contains_key(&key) {
                return Err(A::Error::custom(format!("duplicate key {}", quoted(&key))));
            }
            table.insert(key, entries.next_value_seed(inner)?);
        }
        Ok(table.into())
    }
}

/// Where the value at each path starts, or else the nearest one that encloses it.
pub(super) fn locate(text: &str, paths: &[&[Step]]) -> Vec<Option<usize>> {
    let mut children: BTreeMap<&[Step], BTreeMap<Step, &str>> = BTreeMap::new();
    let offsets = paths.iter().map(|path| {
        let mut found = None;
        for (depth, step) in path.iter().enumerate() {
            let parent = found.unwrap_or(text);
            match children.entry(&path[..depth]).or_insert_with(|| split(parent)).get(step) {
                Some(child) => found = Some(*child),
                None => break,
            }
        }
        found.map(|value| value.as_ptr().addr() - text.as_ptr().addr())
    });
    offsets.collect()
}

fn split(json: &str) -> BTreeMap<Step, &str> {
    if let Ok(list) = serde_json::from_str::<Vec<&RawValue>>(json) {
        return list.into_iter().enumerate().map(|(i, item)| (i.into(), item.get())).collect();
    }
    let table: BTreeMap<String, &RawValue> = serde_json::from_str(json).unwrap_or_default();
    table.into_iter().map(|(key, value)| (Step::Key(key), value.get())).collect()
}
