//! `/v1/openapi.json`, made from the table of routes and from the types that they read and write.

use std::sync::LazyLock;

use bytes::Bytes;
use schemars::{SchemaGenerator, generate::SchemaSettings};
use serde_json::{Map, Value, json};
use tonic::codegen::http::StatusCode;

use super::{
    BYTES, EVENTS, JSON,
    exchange::Exchange,
    failure::{Description, Reply, STATUSES},
    json_line, parameters, respond,
    routes::{Content, ROUTES, Route},
};

pub(super) async fn serve(_: Exchange<'_>) -> Reply {
    static DOCUMENT: LazyLock<Bytes> = LazyLock::new(|| json_line(&document()));
    Ok(respond(StatusCode::OK, JSON, DOCUMENT.clone()))
}

fn document() -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut schemas = Schemas {
        read: settings.clone().for_deserialize().into_generator(),
        written: settings.for_serialize().into_generator(),
    };
    let mut paths = json!({});
    for route in ROUTES {
        paths[route.path][route.method.as_str().to_lowercase()] = operation(route, &mut schemas);
    }
    let error = json!({ JSON: { "schema": schemas.written.subschema_for::<Description>() } });
    let failures = STATUSES.iter().map(|(_, status, meaning)| (status.as_str(), *meaning));
    let failures = failures.chain([("404", "The key is absent.")]);
    let responses = failures.map(|(status, meaning)| {
        (status.into(), json!({ "description": meaning, "content": error }))
    });
    let mut definitions = schemas.read.take_definitions(true);
    definitions.extend(schemas.written.take_definitions(true));
    json!({
        "openapi": "3.1.0",
        "info": { "title": "Neap", "version": env!("CARGO_PKG_VERSION") },
        // A cluster with no root token needs none.
        "security": [{}, { "token": [] }],
        "paths": paths,
        "components": {
            "schemas": definitions,
            "responses": Map::from_iter(responses),
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
        },
    })
}

/// A field that is optional in a request may always be present in a response, so each has its own generator.
struct Schemas {
    read: SchemaGenerator,
    written: SchemaGenerator,
}

fn operation(route: &Route, schemas: &mut Schemas) -> Value {
    let variable = route.variable().map(|[_, name, _]| name);
    let places =
        [("path", variable.as_slice()), ("query", route.parameters), ("header", route.headers)];
    let parameters = places.into_iter().flat_map(|(place, names)| {
        names.iter().map(move |&name| {
            let (schema, about) = parameters::describe(name);
            let is_required = place == "path" || matches!((route.name, name), ("grant_lease", "ttl") | (_, "timestamp"));
            let mut parameter = json!({ "name": name, "in": place, "required": is_required, "description": about, "schema": schema });
            // A flag's name alone means true.
            if schema["type"] == "boolean" {
                parameter["allowEmptyValue"] = true.into();
            }
            parameter
        })
    });
    let mut operation = json!({
        "operationId": route.name,
        "summary": route.summary.trim(),
        "parameters": Vec::from_iter(parameters),
        "responses": { "200": { "description": "It is done." } },
    });
    if let Some(content) = content(&route.body, &mut schemas.read) {
        // An empty value needs no body.
        operation["requestBody"] =
            json!({ "required": !matches!(route.body, Content::Raw), "content": content });
    }
    let responses = &mut operation["responses"];
    if let Some(content) = content(&route.answer, &mut schemas.written) {
        responses["200"]["content"] = content;
    }
    let reads_a_key = variable == Some("key") && route.method.is_safe();
    if reads_a_key {
        responses["304"] = json!({ "description": "The key has a version in If-None-Match." });
    }
    for status in
        STATUSES.iter().map(|(_, status, _)| status.as_str()).chain(reads_a_key.then_some("404"))
    {
        responses[status] = json!({ "$ref": format!("#/components/responses/{status}") });
    }
    operation
}

fn content(content: &Content, schemas: &mut SchemaGenerator) -> Option<Value> {
    Some(match content {
        Content::Nothing => return None,
        Content::Raw => json!({ BYTES: { "schema": { "type": "string", "format": "binary" } } }),
        Content::Json(schema) => json!({ JSON: { "schema": schema(schemas) } }),
        Content::Events => json!({ EVENTS: {} }),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_route_is_described_and_each_reference_leads_somewhere() {
        let document = document();
        for route in ROUTES {
            let operation = &document["paths"][route.path][route.method.as_str().to_lowercase()];
            assert_eq!(operation["operationId"], route.name);
        }
        for rest in document.to_string().split("\"$ref\":\"#").skip(1) {
            let pointer = rest.split('"').next().unwrap();
            assert!(document.pointer(pointer).is_some(), "{pointer}");
        }
    }
}
