//! The routes of the API, and the way from a request to one: refuse web pages, authenticate, admit, and only then read
//! the body.

use bytes::Bytes;

use neap_proto::{
    Error, Result, Timestamp,
    text::{self, When},
    v1::TakeSnapshotRequest,
};
use tonic::codegen::http::{HeaderMap, Method, request::Parts};

use super::{
    Http,
    failure::{Failure, Reply},
    keys,
    query::{Query, decode},
    txn, watch,
};
use crate::api::{Admitted, Call, Inbound, RequestBody, Session};

enum Route {
    Get(Bytes),
    Put(Bytes),
    Delete(Bytes),
    Scan,
    Watch,
    Begin,
    Commit(String),
    Rollback(String),
}

impl Route {
    fn of(method: &Method, path: &str) -> Result<Self, Failure> {
        let only = |allowed, route| match method == allowed {
            true => Ok(route),
            false => Err(Failure::WrongMethod(allowed)),
        };
        if let Some(key) = path.strip_prefix("/v1/kv/") {
            return match *method {
                Method::GET | Method::HEAD => Ok(Self::Get(decode(key)?)),
                Method::PUT => Ok(Self::Put(decode(key)?)),
                Method::DELETE => Ok(Self::Delete(decode(key)?)),
                _ => Err(Failure::WrongMethod("GET, HEAD, PUT, DELETE")),
            };
        }
        match (path, path.strip_prefix("/v1/txn/").and_then(|rest| rest.split_once('/'))) {
            ("/v1/kv", _) => only("GET", Self::Scan),
            ("/v1/watch", _) => only("GET", Self::Watch),
            ("/v1/txn", _) => only("POST", Self::Begin),
            (_, Some((txn, "commit"))) => only("POST", Self::Commit(txn.into())),
            (_, Some((txn, "rollback"))) => only("POST", Self::Rollback(txn.into())),
            _ => Err(Failure::NoSuchPath),
        }
    }

    /// Refuses a header that the route would otherwise ignore, though it changes what the request means.
    fn refuse_unmet(&self, headers: &HeaderMap) -> Result<()> {
        let is_for_a_key = matches!(self, Self::Get(_) | Self::Put(_) | Self::Delete(_));
        let unmet = headers.iter().find(|(name, value)| match name.as_str() {
            "if-match" | "if-none-match" => !is_for_a_key,
            "if-unmodified-since" | "content-range" => true,
            "content-encoding" => !value.as_bytes().eq_ignore_ascii_case(b"identity"),
            "transfer-encoding" => !value.as_bytes().eq_ignore_ascii_case(b"chunked"),
            _ => false,
        });
        unmet.map_or(Ok(()), |(name, value)| {
            let value = text::quote(value.as_bytes());
            Err(Error::invalid(format!("this request cannot have the header {name}: {value}")))
        })
    }

    fn parameters(&self) -> &'static [&'static str] {
        match self {
            Self::Get(_) => &["txn", "at", "stale", "for-update"],
            Self::Put(_) => &["txn", "ttl", "lease"],
            Self::Delete(_) => &["txn"],
            Self::Scan => &[
                "prefix",
                "from",
                "to",
                "page",
                "limit",
                "reverse",
                "keys-only",
                "txn",
                "at",
                "stale",
            ],
            Self::Watch => &["key", "prefix", "from", "to", "after", "previous"],
            Self::Begin => &["isolation", "at"],
            Self::Commit(_) | Self::Rollback(_) => &[],
        }
    }
}

/// A request that has been let in.
pub(super) struct Exchange<'a> {
    pub session: Session,
    pub admitted: Admitted,
    pub query: Query,
    headers: &'a HeaderMap,
}

impl Exchange<'_> {
    pub async fn call<Q: Call>(&self, request: Q) -> Result<Q::Answer, Failure> {
        Ok(request.call(&self.session).await?)
    }

    /// One that is given several times is a list.
    pub fn header(&self, name: &str) -> Option<String> {
        let values = self.headers.get_all(name).iter();
        let values: Vec<_> =
            values.map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
        (!values.is_empty()).then(|| values.join(", "))
    }

    /// The parameter `name`, which is a timestamp, a time or an age.
    pub async fn timestamp(&self, name: &str) -> Result<Option<u64>, Failure> {
        Ok(match self.query.read(name, text::parse_when)? {
            None => None,
            Some(When::At(at)) => Some(at.get()),
            Some(When::Ago(age)) => {
                let now = self.call(TakeSnapshotRequest::default()).await?;
                Some(Timestamp::from(now.cluster_time).saturating_sub(age).get())
            }
        })
    }
}

impl Http {
    pub(super) async fn route(&self, head: &Parts, body: &mut RequestBody) -> Reply {
        self.own_names.refuse_web_pages(&self.api, head)?;
        let mut inbound = Inbound::new(self.session(head).await?, head, std::mem::take(body), None);
        let (value, admitted) = (inbound.value().await, inbound.admitted());
        *body = inbound.body;
        let (session, body) = (inbound.session, value?);
        let route = Route::of(&head.method, head.uri.path())?;
        let query = Query::parse(head.uri.query().unwrap_or_default(), route.parameters())?;
        route.refuse_unmet(&head.headers)?;
        let call = Exchange { session, admitted, query, headers: &head.headers };
        // Many HTTP libraries send an empty object with a POST.
        if !matches!(route, Route::Put(_)) && !matches!(body.trim_ascii(), b"" | b"{}") {
            return Err(Error::invalid("only a PUT has a body: give options in the URL").into());
        }
        match route {
            Route::Get(key) => keys::get(call, key).await,
            Route::Put(key) => keys::put(call, key, body).await,
            Route::Delete(key) => keys::delete(call, key).await,
            Route::Scan => keys::scan(call).await,
            Route::Watch => watch::open(call).await,
            Route::Begin => txn::begin(call).await,
            Route::Commit(txn) => txn::commit(call, txn).await,
            Route::Rollback(txn) => txn::rollback(call, txn).await,
        }
    }
}
