//! The keys and variants of all that is stored or sent, with those that no fixture happens to hold.
//!
//! Serde passes a type's field and variant names to its deserializer. So each root type is decoded
//! many times, each along another route, up to the first fork that the route does not decide.

use std::{cell::Cell, collections::BTreeSet};

use nixfleet_proto::{Digest, access, command, intent, log, report, runs, seal, view};
use serde::{
    de::{
        DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, Error as _, MapAccess,
        SeqAccess, VariantAccess, Visitor,
    },
    forward_to_deserialize_any,
};
use serde_json::{Error, Value, json};

use super::snapshot::Snapshot;

type Names = &'static [&'static str];

/// A struct or an enum with its names, or a map or a tuple with none.
struct Fork {
    subject: String,
    names: Names,
    ways: usize,
}

struct Explorer<'a> {
    route: &'a [usize],
    end: &'a Cell<Option<Fork>>,
    /// The enum variant that is being explored.
    variant: String,
}

/// One way out of a fork: the values that must come first, and then the one to explore.
struct Way<'a>(Vec<Value>, Option<Explorer<'a>>);

/// One of these will do for the key of a map, or the start of a tuple.
fn fillers() -> [Value; 3] {
    [json!("a"), json!(0), json!(Digest::of(""))]
}

impl<'a> Explorer<'a> {
    fn choose(mut self, subject: &str, names: Names, ways: usize) -> Result<(usize, Self), Error> {
        let Some((way, rest)) = self.route.split_first() else {
            self.end.set(Some(Fork { subject: subject.to_owned(), names, ways }));
            return Err(Error::custom("the route ends"));
        };
        self.route = rest;
        Ok((*way, self))
    }

    fn field(self, subject: &str, names: Names) -> Result<Way<'a>, Error> {
        let (way, next) = self.choose(subject, names, names.len())?;
        let variant = format!("{subject}.{}", names[way]);
        Ok(Way(vec![json!(names[way])], Some(Self { variant, ..next })))
    }
}

impl<'de> Deserializer<'de> for Explorer<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        Err(Error::custom("it has no names"))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(Way(Vec::new(), Some(self)))
    }

    fn deserialize_tuple<V: Visitor<'de>>(
        self,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        let (way, next) = self.choose("", &[], length * fillers().len())?;
        visitor.visit_seq(Way(vec![fillers()[way / length].clone(); way % length], Some(next)))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let (way, next) = self.choose("", &[], fillers().len())?;
        visitor.visit_map(Way(vec![fillers()[way].clone()], Some(next)))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &str,
        keys: Names,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_map(self.field(name, keys)?)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &str,
        variants: Names,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_enum(self.field(name, variants)?)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct
        tuple_struct identifier ignored_any
    }
}

impl Way<'_> {
    fn next<'de, S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        match self.0.pop() {
            Some(value) => seed.deserialize(value),
            None => seed.deserialize(self.1.take().ok_or_else(|| Error::custom("it is explored"))?),
        }
    }
}

impl<'de> SeqAccess<'de> for Way<'_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        self.next(seed).map(Some)
    }
}

impl<'de> MapAccess<'de> for Way<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        self.next(seed).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        self.next(seed)
    }
}

impl<'de, 'a> EnumAccess<'de> for Way<'a> {
    type Error = Error;
    type Variant = Explorer<'a>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        mut self,
        seed: S,
    ) -> Result<(S::Value, Explorer<'a>), Error> {
        Ok((self.next(seed)?, self.1.unwrap()))
    }
}

impl<'de> VariantAccess<'de> for Explorer<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        Err(Error::custom("it has no names"))
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_tuple(length, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, keys: Names, visitor: V) -> Result<V::Value, Error> {
        let variant = self.variant.clone();
        visitor.visit_map(self.field(&variant, keys)?)
    }
}

#[derive(Default)]
struct Map {
    snapshot: Snapshot,
    seen: BTreeSet<(String, Names)>,
}

impl Map {
    /// Adds the types that `T` contains under `area`, except those that the map already has.
    fn explore<T: DeserializeOwned>(&mut self, area: &str) {
        let mut routes = vec![Vec::new()];
        while let Some(route) = routes.pop() {
            let end = Cell::new(None);
            let _ = T::deserialize(Explorer { route: &route, end: &end, variant: String::new() });
            let Some(Fork { subject, names, ways }) = end.take() else { continue };
            if names.is_empty() || self.seen.insert((subject.clone(), names)) {
                names.iter().for_each(|name| self.snapshot.add(format!("{area}{subject}"), *name));
                routes.extend((0..ways).map(|way| [&route[..], &[way]].concat()));
            }
        }
    }
}

#[test]
fn every_key_and_variant_that_is_stored_or_sent_stays() {
    let mut map = Map::default();
    // Exploring does not reach signed or flattened types, so they are listed as roots too.
    for explore in [
        Map::explore::<log::Entry>,
        Map::explore::<report::Report>,
        Map::explore::<report::Heartbeat>,
        Map::explore::<command::Command>,
        Map::explore::<intent::Intent>,
        Map::explore::<seal::Seal>,
        Map::explore::<seal::Leaf>,
        Map::explore::<access::Application>,
        Map::explore::<access::Enrolment>,
        Map::explore::<access::Progress>,
        Map::explore::<runs::Profile>,
        Map::explore::<runs::TaskReport>,
        Map::explore::<runs::Chunk>,
        Map::explore::<view::Query>,
        Map::explore::<view::QueryError>,
    ] {
        explore(&mut map, "");
    }
    map.explore::<nixfleet_planner::Snapshot>("snapshot ");
    map.explore::<nixfleet_bus::control::Checkpoint>("snapshot ");
    map.explore::<nixfleet_agent_machine::State>("agent ");
    let about = "The keys and variants of messages, the log, snapshots and the agent's state.";
    map.snapshot.check("names", about);
}
