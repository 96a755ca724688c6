//! Describes routes, and makes the OpenAPI document of them.

use axum::routing::MethodRouter;
use schemars::{JsonSchema, Schema, SchemaGenerator, generate::SchemaSettings};
use serde_json::{Map, Value, json};

use super::{Api, Problem};

type Describe = fn(&mut SchemaGenerator) -> Schema;

/// One `GET`.
pub(super) struct Route {
    pub path: &'static str,
    pub handler: MethodRouter<Api>,
    operation: &'static str,
    summary: &'static str,
    media_type: &'static str,
    answer: Option<Describe>,
    query: Option<Describe>,
    headers: Map<String, Value>,
}

impl Route {
    pub fn new(path: &'static str, operation: &'static str, handler: MethodRouter<Api>) -> Self {
        let (summary, media_type, headers) = ("", "application/json", Map::new());
        Self { path, handler, operation, summary, media_type, answer: None, query: None, headers }
    }

    pub fn json<T: JsonSchema>(self, summary: &'static str) -> Self {
        Self { summary, answer: Some(SchemaGenerator::subschema_for::<T>), ..self }
    }

    pub fn bytes(self, media_type: &'static str, summary: &'static str) -> Self {
        Self { summary, media_type, ..self }
    }

    pub fn query<T: JsonSchema>(self) -> Self {
        Self { query: Some(T::json_schema), ..self }
    }

    pub fn header(mut self, name: &str, meaning: &str) -> Self {
        let header = json!({ "description": meaning, "schema": { "type": "string" } });
        self.headers.insert(name.into(), header);
        self
    }

    fn parameters(&self, schemas: &mut SchemaGenerator) -> Vec<Value> {
        let variable = self.path.split(['{', '}']).nth(1).map(|name| {
            let meaning = match name {
                "id" => "`channel@ref`, a unique prefix of that, or a channel for its latest",
                "run" => "The ID of a run or a job, or a unique prefix of that",
                _ => "The host's name",
            };
            let schema = json!({ "type": "string", "minLength": 1 });
            json!({ "name": name, "in": "path", "required": true, "description": meaning, "schema": schema })
        });
        let query = self.query.map(|describe| describe(schemas).to_value()).unwrap_or_default();
        let fields = query["properties"].as_object().into_iter().flatten().map(|(name, schema)| {
            let meaning = schema["description"].as_str().unwrap_or("Only those with this value.");
            json!({ "name": name, "in": "query", "description": meaning, "schema": not_null(schema) })
        });
        variable.into_iter().chain(fields).collect()
    }
}

/// A parameter can be left out, but a query string has no way to say `null`.
fn not_null(schema: &Value) -> Value {
    let mut schema = schema.pointer("/anyOf/0").unwrap_or(schema).clone();
    if let Some(first) = schema.pointer("/type/0").cloned() {
        schema["type"] = first;
    }
    schema
}

pub(super) fn document(routes: &[Route]) -> Value {
    let settings = SchemaSettings::draft2020_12().for_serialize();
    let mut schemas =
        settings.with(|s| s.definitions_path = "/components/schemas".into()).into_generator();
    let problem = json!({
        "description": "400: a bad parameter. 401, 403: not allowed. 404: no such thing. \
                        409: the prefix fits several rollouts. 503: not now; try again.",
        "content": { "application/json": { "schema": schemas.subschema_for::<Problem>() } },
    });
    let mut paths = Map::new();
    for route in routes {
        let body = route.answer.map_or(json!({}), |of| json!({ "schema": of(&mut schemas) }));
        let content = json!({ route.media_type: body });
        let operation = json!({
            "operationId": route.operation,
            "summary": route.summary,
            "parameters": route.parameters(&mut schemas),
            "responses": {
                "200": { "description": route.summary, "headers": route.headers, "content": content },
                "default": { "$ref": "#/components/responses/Problem" },
            },
        });
        paths.insert(route.path.into(), json!({ "get": operation }));
    }
    for (path, summary) in [
        ("/healthz", "Whether the process serves HTTP"),
        ("/readyz", "Whether the log is folded and the bus is heard"),
    ] {
        let text = |meaning| json!({ "description": meaning, "content": { "text/plain": {} } });
        let responses = json!({ "200": text("Yes"), "503": text("No") });
        let operation = json!({
            "operationId": path[1..], "summary": summary, "security": [], "responses": responses,
        });
        paths.insert(path.into(), json!({ "get": operation }));
    }
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "nixfleet",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "Reads a fleet. Changes are signed commands, and cannot be made here. \
                            Later versions may add fields, and values of an enumeration.",
        },
        "servers": [{ "url": ".." }],
        "security": [{ "bearer": [] }, { "basic": [] }, {}],
        "paths": paths,
        "components": {
            "schemas": schemas.take_definitions(true),
            "responses": { "Problem": problem },
            "securitySchemes": {
                "bearer": { "type": "http", "scheme": "bearer" },
                "basic": { "type": "http", "scheme": "basic", "description": "The token is the password." },
            },
        },
    })
}
