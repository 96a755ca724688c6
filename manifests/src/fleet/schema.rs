//! The JSON Schema of the fleet file, for editors.

use nixfleet_proto::fleet::FleetFile;
use schemars::{Schema, generate::SchemaSettings, transform::RecursiveTransform};
use serde_json::Value;

/// The JSON Schema (draft 7, which editors know best) of a fleet file.
pub fn fleet_schema() -> String {
    let settings = SchemaSettings::draft07().with_transform(RecursiveTransform(tighten));
    let mut schema = settings.into_generator().into_root_schema_for::<FleetFile>();
    schema.insert("title".to_owned(), "nixfleet fleet file".into());
    format!("{:#}\n", schema.as_value())
}

/// Refuses unknown keys, as nixfleet does, and drops defaults that tell nothing.
fn tighten(schema: &mut Schema) {
    if schema.get("properties").is_some() {
        schema.insert("additionalProperties".to_owned(), false.into());
    }
    if matches!(schema.get("default"), Some(Value::Null | Value::Object(_) | Value::Array(_))) {
        schema.remove("default");
    }
    schema.remove("format");
}
