//! The routes of the API. This one table both dispatches requests and yields the [OpenAPI document](super::openapi).

use futures::{FutureExt, future::BoxFuture};
use neap_proto::json::{Feed, Lease};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use tonic::codegen::http::Method;

use super::{
    batch::{self, Batch, BatchWritten},
    exchange::Exchange,
    failure::{Failure, Reply},
    feeds::{self, FeedList},
    keys::{self, Found, Wanted},
    leases::{self, LeasePage},
    openapi,
    scans::{self, Scanned},
    txn::{self, Begun, RolledBack, Written},
    watch,
};

pub(super) struct Route {
    pub method: Method,
    /// It may have one `{variable}`. `{key}` takes the rest of the path, and any other takes one segment.
    pub path: &'static str,
    /// The name of the operation, for generated clients.
    pub name: &'static str,
    pub summary: &'static str,
    /// The names of its query [parameters](super::parameters).
    pub parameters: &'static [&'static str],
    /// Likewise, of the headers that it acts on.
    pub headers: &'static [&'static str],
    pub body: Content,
    pub answer: Content,
    pub serve: for<'a> fn(Exchange<'a>) -> BoxFuture<'a, Reply>,
}

/// What the body of a request or a response holds.
pub(super) enum Content {
    Nothing,
    /// One value, as it is.
    Raw,
    Json(fn(&mut SchemaGenerator) -> Schema),
    /// Server-sent events.
    Events,
}

const fn json<T: JsonSchema>() -> Content {
    Content::Json(SchemaGenerator::subschema_for::<T>)
}

macro_rules! routes {
    ($(#[doc = $summary:literal] $method:ident $path:literal as $name:ident,
        $parameters:expr, $headers:expr, $body:expr => $answer:expr, $serve:path;)*) => {
        pub(super) static ROUTES: &[Route] = &[$(Route {
            method: Method::$method,
            path: $path,
            name: stringify!($name),
            summary: $summary,
            parameters: &$parameters,
            headers: &$headers,
            body: $body,
            answer: $answer,
            serve: |call| $serve(call).boxed(),
        }),*];
    };
}

use Content::{Events, Nothing, Raw};
const KEYED: [&str; 1] = ["Idempotency-Key"];
const CONDITIONAL: [&str; 2] = ["If-Match", "If-None-Match"];
const KEYED_AND_CONDITIONAL: [&str; 3] = ["Idempotency-Key", "If-Match", "If-None-Match"];
const RESUMED: [&str; 1] = ["Last-Event-ID"];
const READ: [&str; 6] = ["txn", "at", "stale", "for-update", "peek", "encoding"];

routes! {
    /// Reads a key. Its version is the ETag.
    GET "/v1/kv/{key}" as get, READ, CONDITIONAL, Nothing => Raw, keys::get;
    /// Reads a key's version and length.
    HEAD "/v1/kv/{key}" as head, READ, CONDITIONAL, Nothing => Nothing, keys::get;
    /// Sets a key to the body.
    PUT "/v1/kv/{key}" as put, ["txn", "ttl", "lease", "encoding"], KEYED_AND_CONDITIONAL,
        Raw => json::<Written>(), keys::put;
    /// Deletes a key, present or not.
    DELETE "/v1/kv/{key}" as delete, ["txn", "encoding"], KEYED_AND_CONDITIONAL,
        Nothing => json::<Written>(), keys::delete;
    /// Reads a page of keys, or counts them.
    GET "/v1/kv" as scan,
        ["prefix", "from", "to", "page", "limit", "reverse", "keys-only", "count", "txn", "at", "stale", "peek", "encoding"],
        [], Nothing => json::<Scanned>(), scans::scan;
    /// Deletes the keys of a prefix or a range.
    DELETE "/v1/kv" as delete_range, ["prefix", "from", "to", "txn", "encoding"], KEYED,
        Nothing => json::<Written>(), keys::delete_range;
    /// Reads many keys at one snapshot. It can begin a transaction.
    POST "/v1/get" as get_many, ["txn", "at", "stale", "peek", "isolation", "encoding"], KEYED,
        json::<Wanted>() => json::<Found>(), keys::get_many;
    /// Applies writes as one commit, if its conditions hold. It can end a transaction.
    POST "/v1/batch" as batch, ["txn", "encoding"], KEYED, json::<Batch>() => json::<BatchWritten>(), batch::write;

    /// Begins a transaction.
    POST "/v1/txn" as begin, ["isolation", "at"], KEYED, Nothing => json::<Begun>(), txn::begin;
    /// Commits a transaction. It is safe to send again.
    POST "/v1/txn/{txn}/commit" as commit, ["encoding"], [], Nothing => json::<Written>(), txn::commit;
    /// Discards a transaction.
    POST "/v1/txn/{txn}/rollback" as rollback, [], [], Nothing => json::<RolledBack>(), txn::rollback;

    /// Follows the commits of some keys.
    GET "/v1/watch" as watch, ["key", "prefix", "from", "to", "after", "previous", "encoding"], RESUMED,
        Nothing => Events, watch::open;

    /// Lists a page of leases.
    GET "/v1/leases" as list_leases, ["start"], [], Nothing => json::<LeasePage>(), leases::list;
    /// Grants a lease.
    POST "/v1/leases" as grant_lease, ["ttl"], KEYED, Nothing => json::<Lease>(), leases::grant;
    /// Gives a lease its full TTL again.
    POST "/v1/leases/{lease}/renew" as renew_lease, [], [], Nothing => json::<Lease>(), leases::renew;
    /// Ends a lease, and deletes its keys.
    DELETE "/v1/leases/{lease}" as revoke_lease, [], KEYED, Nothing => json::<Written>(), leases::revoke;

    /// Lists the feeds.
    GET "/v1/feeds" as list_feeds, ["encoding"], [], Nothing => json::<FeedList>(), feeds::list;
    /// Describes a feed.
    GET "/v1/feeds/{feed}" as get_feed, ["encoding"], [], Nothing => json::<Feed>(), feeds::get;
    /// Creates a feed at the present, unless it exists with these keys.
    PUT "/v1/feeds/{feed}" as create_feed, ["prefix", "from", "to", "keep"], KEYED,
        Nothing => json::<Written>(), feeds::create;
    /// Deletes a feed.
    DELETE "/v1/feeds/{feed}" as delete_feed, [], KEYED, Nothing => json::<Written>(), feeds::delete;
    /// Follows the commits after a feed's position.
    GET "/v1/feeds/{feed}/read" as read_feed, ["previous", "encoding"], RESUMED, Nothing => Events, feeds::read;
    /// Acknowledges a feed's commits up to a timestamp.
    POST "/v1/feeds/{feed}/ack" as ack_feed, ["timestamp", "after", "created"], KEYED, Nothing => json::<Written>(), feeds::ack;

    /// Describes this API.
    GET "/v1/openapi.json" as describe, [], [], Nothing => json::<serde_json::Value>(), openapi::serve;
}

impl Route {
    /// The route of a request, with what its path has in place of the variable.
    pub fn find<'a>(method: &Method, path: &'a str) -> Result<(&'static Self, &'a str), Failure> {
        let on_path = || ROUTES.iter().filter_map(|route| Some((route, route.bind(path)?)));
        on_path().find(|(route, _)| route.method == method).ok_or_else(|| {
            let allowed: Vec<_> = on_path().map(|(route, _)| route.method.as_str()).collect();
            match allowed.is_empty() {
                true => Failure::NoSuchPath,
                false => Failure::WrongMethod(allowed.join(", ")),
            }
        })
    }

    /// The path's variable, between what comes before and after it.
    pub fn variable(&self) -> Option<[&'static str; 3]> {
        let (before, rest) = self.path.split_once('{')?;
        rest.split_once('}').map(|(name, after)| [before, name, after])
    }

    fn bind<'a>(&self, path: &'a str) -> Option<&'a str> {
        let Some([before, name, after]) = self.variable() else {
            return (path == self.path).then_some("");
        };
        let value = path.strip_prefix(before)?.strip_suffix(after)?;
        (name == "key" || !value.contains('/')).then_some(value)
    }
}
