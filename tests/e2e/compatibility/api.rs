//! The HTTP API, as its OpenAPI document gives it, without the prose.

use serde_json::Value;

use super::snapshot::Snapshot;
use crate::{console::Site, harness::Fleet};

fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// What a value may be, such as `[string]` and `null`.
fn types(schema: &Value) -> Vec<String> {
    let inner = |key| types(&schema[key]).join("|");
    let word = |word: &Value| match word.as_str().unwrap() {
        "array" => format!("[{}]", inner("items")),
        "object" if schema["additionalProperties"].is_object() => {
            format!("{{{}}}", inner("additionalProperties"))
        }
        other => other.to_owned(),
    };
    let choices: Vec<_> = items(&schema["anyOf"]).chain(items(&schema["oneOf"])).collect();
    let values: Vec<_> = items(&schema["enum"]).chain(schema.get("const")).collect();
    match (&schema["$ref"], &schema["type"]) {
        (Value::String(path), _) => vec![path.rsplit('/').next().unwrap().to_owned()],
        _ if !choices.is_empty() => choices.into_iter().flat_map(types).collect(),
        _ if !values.is_empty() => values.iter().map(ToString::to_string).collect(),
        (_, Value::Array(words)) => words.iter().map(word).collect(),
        (_, Value::Null) => vec!["any".to_owned()],
        (_, only) => vec![word(only)],
    }
}

fn operation(operation: &Value) -> Vec<String> {
    let mut facts = vec![format!("operation {}", operation["operationId"].as_str().unwrap())];
    for parameter in items(&operation["parameters"]) {
        let [place, name] = ["in", "name"].map(|key| parameter[key].as_str().unwrap());
        facts.extend(types(&parameter["schema"]).iter().map(|it| format!("{place} {name}:{it}")));
    }
    for (status, response) in members(&operation["responses"]) {
        facts.extend(members(&response["headers"]).map(|(name, _)| format!("header {name}")));
        for (media, body) in members(&response["content"]) {
            facts.push(format!("{status} {media} {}", types(&body["schema"]).join("|")));
        }
    }
    facts
}

fn definition(schema: &Value) -> Vec<String> {
    let field = |(name, field): (&String, &Value)| {
        let mark = if items(&schema["required"]).any(|it| it == name) { "" } else { "?" };
        format!("{name}{mark}:{}", types(field).join("|"))
    };
    let fields: Vec<_> = members(&schema["properties"]).map(field).collect();
    if fields.is_empty() { types(schema) } else { fields }
}

#[test]
fn every_route_parameter_and_field_stays() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.release("v1");
    fleet.up_with(&["--source", "release", "--http", "0"]);
    let document = Site::of(fleet.server.as_mut().unwrap()).json("/v1/openapi.json");

    let mut snapshot = Snapshot::default();
    for (path, methods) in members(&document["paths"]) {
        for (method, described) in members(methods) {
            let route = format!("{} {path}", method.to_uppercase());
            operation(described).into_iter().for_each(|fact| snapshot.add(&route, fact));
        }
    }
    for (name, schema) in members(&document["components"]["schemas"]) {
        definition(schema).into_iter().for_each(|fact| snapshot.add(format!("type {name}"), fact));
    }
    snapshot
        .check("openapi", "The routes and types of /v1/openapi.json. `?` marks an optional key.");
}
