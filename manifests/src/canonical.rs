//! RFC 8785 canonical JSON: the bytes that are signed and hashed.
//!
//! The text is rewritten in one pass, with no tree in between. That is also what lets a duplicate
//! key be seen and refused, where a tree would keep one of the two in silence.

use std::{borrow::Cow, fmt, ops::Range};

use serde::{
    Deserialize, Serialize,
    de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor},
};

/// Integers up to this size are doubles exactly, and print as themselves.
const EXACT_INTEGER: u64 = 1 << 53;

/// The canonical form of a JSON text. Duplicate keys are refused.
pub fn canonicalize(json: &[u8]) -> Result<Vec<u8>, serde_json::Error> {
    let mut out = Vec::with_capacity(json.len());
    let mut parser = serde_json::Deserializer::from_slice(json);
    Rewrite(&mut out).deserialize(&mut parser)?;
    parser.end()?;
    Ok(out)
}

pub(crate) fn to_canonical(value: &impl Serialize) -> Vec<u8> {
    let json = serde_json::to_vec(value).and_then(|json| canonicalize(&json));
    json.expect("what is signed is plain data, of limited depth")
}

struct Rewrite<'a>(&'a mut Vec<u8>);

#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> DeserializeSeed<'de> for Rewrite<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Rewrite<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E: Error>(self) -> Result<(), E> {
        self.0.extend(b"null");
        Ok(())
    }

    fn visit_bool<E: Error>(self, value: bool) -> Result<(), E> {
        serde_json::to_writer(self.0, &value).map_err(E::custom)
    }

    fn visit_u64<E: Error>(self, value: u64) -> Result<(), E> {
        match value {
            ..=EXACT_INTEGER => serde_json::to_writer(self.0, &value).map_err(E::custom),
            _ => self.visit_f64(value as f64),
        }
    }

    fn visit_i64<E: Error>(self, value: i64) -> Result<(), E> {
        self.visit_f64(value as f64)
    }

    fn visit_f64<E: Error>(self, value: f64) -> Result<(), E> {
        serde_jcs::to_writer(self.0, &value).map_err(E::custom)
    }

    fn visit_str<E: Error>(self, value: &str) -> Result<(), E> {
        serde_json::to_writer(self.0, value).map_err(E::custom)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        self.0.push(b'[');
        while items.next_element_seed(Rewrite(self.0))?.is_some() {
            self.0.push(b',');
        }
        close(self.0, b']');
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        let out = self.0;
        out.push(b'{');
        let start = out.len();
        let mut members: Vec<(Cow<'de, str>, Range<usize>)> = Vec::new();
        while let Some(Key(key)) = entries.next_key()? {
            let from = out.len() - start;
            Rewrite(out).visit_str::<A::Error>(&key)?;
            out.push(b':');
            entries.next_value_seed(Rewrite(out))?;
            out.push(b',');
            members.push((key, from..out.len() - start));
        }
        let order = |a: &str, b: &str| match a.is_ascii() {
            true => a.cmp(b),
            false => a.encode_utf16().cmp(b.encode_utf16()),
        };
        if !members.is_sorted_by(|a, b| order(&a.0, &b.0).is_lt()) {
            members.sort_by(|a, b| order(&a.0, &b.0));
            if let Some(pair) = members.windows(2).find(|pair| pair[0].0 == pair[1].0) {
                return Err(A::Error::custom(format!("duplicate key {:.80?}", pair[0].0)));
            }
            let unsorted = out.split_off(start);
            for (_, range) in members {
                out.extend_from_slice(&unsorted[range]);
            }
        }
        close(out, b'}');
        Ok(())
    }
}

fn close(out: &mut Vec<u8>, bracket: u8) {
    out.pop_if(|last| *last == b',');
    out.push(bracket);
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};
    use serde_json::Value;

    use super::*;

    fn canonical(json: &str) -> Result<String, String> {
        let bytes = canonicalize(json.as_bytes()).map_err(|error| error.to_string())?;
        Ok(String::from_utf8(bytes).unwrap())
    }

    #[test]
    fn keys_sort_by_utf16_and_numbers_print_as_in_javascript() {
        let json = r#"{ "\uff01": [1.0, -0, 1e21, 9007199254740993], "😀": {}, "a": "\/\u001f" }"#;
        let sorted = r#"{"a":"/\u001f","😀":{},"！":[1,0,1e+21,9007199254740992]}"#;
        assert_eq!(canonical(json).unwrap(), sorted);
    }

    #[test]
    fn a_duplicate_key_is_refused_however_it_is_spelled_or_nested() {
        for json in [r#"{"a":1,"a":1}"#, r#"[{"b":{"a":1,"z":0,"\u0061":2}}]"#] {
            assert!(canonical(json).unwrap_err().starts_with(r#"duplicate key "a""#), "{json}");
        }
    }

    #[test]
    fn trailing_text_lone_surrogates_and_deep_nesting_are_refused() {
        for json in ["{} {}", r#""\ud800""#, &"[".repeat(100_000)] {
            assert!(canonical(json).is_err());
        }
    }

    fn any_json() -> impl Strategy<Value = Value> {
        let text = || prop::collection::vec(any::<char>(), 0..3).prop_map(String::from_iter);
        let leaf = prop_oneof![
            any::<bool>().prop_map(Value::from),
            any::<i64>().prop_map(Value::from),
            any::<f64>().prop_map(Value::from),
            text().prop_map(Value::from),
        ];
        leaf.prop_recursive(3, 24, 6, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..6).prop_map(Value::from),
                prop::collection::vec((text(), inner), 0..6).prop_map(Value::from_iter),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn canonical_json_matches_serde_jcs(value in any_json()) {
            let expected = serde_jcs::to_string(&value).unwrap();
            prop_assert_eq!(canonical(&format!("{value:#}")), Ok(expected));
        }
    }
}
