//! Decodes a tree into serde types, reporting every error instead of the first.
//!
//! serde stops at an error. So the value at fault is noted and left out, and decoding starts
//! again, until what remains is sound. It passes over the entries before the last error, and reads
//! all once more at the end. A file without errors is read once.

use std::{cell::RefCell, collections::BTreeSet, fmt::Display};

use serde::{
    de::{
        self, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, MapAccess,
        SeqAccess, Visitor,
    },
    forward_to_deserialize_any,
};
use serde_json::Value;

use super::{Problems, Step, at, did_you_mean, problem::nearest, quoted};

/// What becomes of a key that the type does not have.
pub(crate) enum UnknownKeys<'a> {
    Refuse,
    /// Collect them here, and treat empty strings as unset, as another program wrote the file.
    Keep(&'a RefCell<Vec<(Vec<Step>, Value)>>),
}

/// `None` if nothing sound remains. The result is whole only if `problems` has no error.
pub(crate) fn decode<T: DeserializeOwned>(
    value: &Value,
    unknown: &UnknownKeys<'_>,
    problems: &mut Problems,
) -> Option<T> {
    let mut resume = Vec::new();
    while !problems.is_full() {
        let dropped = problems.dropped.clone();
        let context =
            Context { unknown, dropped, resume: &resume, problems: RefCell::new(problems) };
        let error = match T::deserialize(Node { value, trail: &LazyPath::Root, context: &context })
        {
            Ok(decoded) if resume.is_empty() => return Some(decoded),
            Ok(_) => {
                resume.clear();
                continue;
            }
            Err(error) => error,
        };
        let path = error.path.unwrap_or_default();
        let explained = error.missing.map(|key| at![path => key]).is_some_and(|key| {
            problems.dropped.contains(&key) || problems.misspelled.contains(&key)
        });
        if !explained {
            problems.record(path.clone(), error.message);
        }
        resume.clone_from(&path);
        if path.is_empty() || !problems.dropped.insert(path) {
            break;
        }
    }
    None
}

struct Context<'a> {
    unknown: &'a UnknownKeys<'a>,
    dropped: BTreeSet<Vec<Step>>,
    /// Where the last pass stopped.
    resume: &'a [Step],
    problems: RefCell<&'a mut Problems>,
}

/// A path as a linked list on the stack, which allocates only when it is converted.
#[derive(Clone, Copy)]
enum LazyPath<'a> {
    Root,
    Key(&'a LazyPath<'a>, &'a str),
    Index(&'a LazyPath<'a>, usize),
}

impl LazyPath<'_> {
    fn path(&self) -> Vec<Step> {
        match *self {
            Self::Root => Vec::new(),
            Self::Key(parent, key) => at![parent.path() => key],
            Self::Index(parent, index) => at![parent.path() => index],
        }
    }

    fn is(&self, path: &[Step]) -> bool {
        match (*self, path) {
            (Self::Root, []) => true,
            (Self::Key(parent, a), [rest @ .., Step::Key(b)]) => a == b && parent.is(rest),
            (Self::Index(parent, a), [rest @ .., Step::Index(b)]) => a == *b && parent.is(rest),
            _ => false,
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Error {
    message: String,
    missing: Option<&'static str>,
    path: Option<Vec<Step>>,
}

impl Error {
    fn at(mut self, trail: &LazyPath<'_>) -> Self {
        self.path.get_or_insert_with(|| trail.path());
        self
    }
}

impl de::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self { message: message.to_string(), missing: None, path: None }
    }

    fn missing_field(key: &'static str) -> Self {
        Self { missing: Some(key), ..Self::custom(format!("`{key}` is missing; add it")) }
    }

    fn unknown_variant(given: &str, known: &'static [&'static str]) -> Self {
        let hint = did_you_mean(given, known.iter().copied()).map(|hint| format!("; {hint}"));
        let (given, hint) = (quoted(given), hint.unwrap_or_default());
        Self::custom(format!("{given} is not one of {}{hint}", known.join(", ")))
    }
}

#[derive(Clone, Copy)]
struct Node<'a, 'c> {
    value: &'a Value,
    trail: &'a LazyPath<'a>,
    context: &'a Context<'c>,
}

impl<'a, 'c> Node<'a, 'c> {
    fn expected(self, what: impl Display) -> Error {
        let found = match self.value {
            Value::Array(_) => "a list".to_owned(),
            Value::Object(_) => "a table".to_owned(),
            Value::String(text) => format!("the text {}", quoted(text)),
            scalar => scalar.to_string(),
        };
        de::Error::custom(format!("expected {what}, but found {found}"))
    }

    fn whole_number(self, most: u64) -> Result<u64, Error> {
        let exact = |number: &f64| number.fract() == 0.0 && (0.0..1e15).contains(number);
        let number = self.value.as_u64();
        match number.or_else(|| self.value.as_f64().filter(exact).map(|number| number as u64)) {
            Some(number) if number <= most => Ok(number),
            Some(_) => Err(self.expected(format!("at most {most}"))),
            None if self.value.is_string() => Err(self.expected("a number without quotes")),
            None => Err(self.expected("a whole number, 0 or more")),
        }
    }

    fn keeps(self, child: LazyPath<'_>) -> bool {
        !self.context.dropped.iter().any(|path| child.is(path))
    }

    /// Whether an earlier pass got past this entry of a top-level table or list.
    fn has_passed(self, entry: LazyPath<'_>) -> bool {
        let (LazyPath::Key(LazyPath::Root, section), [Step::Key(stop), within @ ..]) =
            (self.trail, self.context.resume)
        else {
            return false;
        };
        let is_earlier = match (entry, within.first()) {
            (LazyPath::Key(_, key), Some(Step::Key(stop))) => key < stop.as_str(),
            (LazyPath::Index(_, index), Some(Step::Index(stop))) => index < *stop,
            _ => false,
        };
        *section < stop.as_str() || (section == stop && is_earlier)
    }

    fn child<'de, S: DeserializeSeed<'de>>(
        self,
        trail: LazyPath<'_>,
        value: &Value,
        seed: S,
    ) -> Result<S::Value, Error> {
        let node = Node { value, trail: &trail, context: self.context };
        seed.deserialize(node).map_err(|error| error.at(&trail))
    }

    fn entries(
        self,
        wanted: impl Fn(&str, &Value) -> bool,
    ) -> Result<Entries<'a, 'c, impl Iterator<Item = (&'a String, &'a Value)>>, Error> {
        let table = self.value.as_object().ok_or_else(|| self.expected("a table"))?;
        let rest = table.iter().filter(move |(key, value)| {
            wanted(key, value) && self.keeps(LazyPath::Key(self.trail, key))
        });
        Ok(Entries { parent: self, rest, current: None })
    }

    fn unknown_key(self, key: &str, value: &Value, known: &'static [&'static str]) {
        let path = || LazyPath::Key(self.trail, key).path();
        if let UnknownKeys::Keep(kept) = self.context.unknown {
            return kept.borrow_mut().push((path(), value.clone()));
        }
        let mut problems = self.context.problems.borrow_mut();
        if problems.is_full() {
            return;
        }
        let known = known.iter().copied().filter(|key| !key.starts_with('$'));
        let hint = match nearest(key, known.clone()) {
            Some(meant) => {
                if self.value.get(meant).is_none() {
                    problems.misspelled.insert(LazyPath::Key(self.trail, meant).path());
                }
                format!("did you mean `{meant}`?")
            }
            // In TOML, `[hosts.web.example]` is a table inside the host `web`.
            None if value.get("channel").is_some() => {
                "if it is part of a name with dots, put the whole name in quotes".to_owned()
            }
            None => format!("the keys here are {}", known.collect::<Vec<_>>().join(", ")),
        };
        problems.record(path(), format!("unknown key; {hint}"));
    }
}

macro_rules! whole_numbers {
    ($($method:ident $type:ty),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            visitor.visit_u64(self.whole_number(<$type>::MAX.into())?)
        }
    )*};
}

impl<'de> Deserializer<'de> for Node<'_, '_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.value.clone().deserialize_any(visitor).map_err(de::Error::custom)
    }

    whole_numbers!(deserialize_u16 u16, deserialize_u32 u32, deserialize_u64 u64);

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_bool(self.value.as_bool().ok_or_else(|| self.expected("true or false"))?)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_str(self.value.as_str().ok_or_else(|| self.expected("text in quotes"))?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.value.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let list = self.value.as_array().ok_or_else(|| self.expected("a list in [brackets]"))?;
        visitor.visit_seq(Items { parent: self, rest: list.iter().enumerate() })
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_map(self.entries(|key, _| !self.has_passed(LazyPath::Key(self.trail, key)))?)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        known: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        for (key, value) in self.value.as_object().into_iter().flatten() {
            if !known.contains(&key.as_str()) {
                self.unknown_key(key, value, known);
            }
        }
        let foreign = matches!(self.context.unknown, UnknownKeys::Keep(_));
        let unset = |key: &str, value: &Value| {
            value.is_null() || (foreign && value == "" && key != "equals")
        };
        visitor.visit_map(self.entries(|key, value| known.contains(&key) && !unset(key, value))?)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        known: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let word = self.value.as_str();
        let word = word.ok_or_else(|| self.expected(format!("one of {}", known.join(", "))))?;
        visitor.visit_enum(word.into_deserializer())
    }

    forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 f32 f64 char str bytes byte_buf unit unit_struct newtype_struct tuple
        tuple_struct identifier ignored_any
    }
}

struct Items<'a, 'c> {
    parent: Node<'a, 'c>,
    rest: std::iter::Enumerate<std::slice::Iter<'a, Value>>,
}

impl<'de> SeqAccess<'de> for Items<'_, '_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        let parent = self.parent;
        let trail = |index| LazyPath::Index(parent.trail, index);
        let next =
            self.rest.find(|(i, _)| !parent.has_passed(trail(*i)) && parent.keeps(trail(*i)));
        next.map(|(index, value)| parent.child(trail(index), value, seed)).transpose()
    }
}

struct Entries<'a, 'c, I> {
    parent: Node<'a, 'c>,
    rest: I,
    current: Option<(&'a String, &'a Value)>,
}

impl<'de, 'a, I: Iterator<Item = (&'a String, &'a Value)>> MapAccess<'de> for Entries<'a, '_, I> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        self.current = self.rest.next();
        let Some((key, _)) = self.current else { return Ok(None) };
        let decoded: Result<_, Error> = seed.deserialize(key.as_str().into_deserializer());
        decoded.map(Some).map_err(|error| error.at(&LazyPath::Key(self.parent.trail, key)))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        let (key, value) = self.current.take().expect("serde asks for a key before its value");
        self.parent.child(LazyPath::Key(self.parent.trail, key), value, seed)
    }
}
