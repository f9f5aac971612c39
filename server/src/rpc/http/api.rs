//! The routes of the API, and the way from a request to one: refuse web pages, authenticate, admit, and only then read
//! the body.

use bytes::Bytes;
use http_body::Body as _;
use neap_proto::{
    Error, Result, Timestamp,
    text::{self, When},
    v1::{TakeSnapshotRequest, kv_server::Kv},
};
use tonic::{
    body::Body,
    codegen::http::{HeaderMap, Method, Response, Version, header, request::Parts},
};

use super::{
    failure::{Failure, Reply},
    keys,
    query::{Query, decode},
    txn, watch,
};
use crate::{
    auth::Caller,
    host,
    rpc::{CALL_OVERHEAD_BYTES, Service, admission, secret},
};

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
pub(super) struct Call<'a> {
    pub kv: &'a Service,
    pub query: Query,
    caller: Caller,
    headers: &'a HeaderMap,
}

impl Call<'_> {
    /// `message` as the `Kv` service takes it from this caller.
    pub fn request<Q>(&self, message: Q) -> tonic::Request<Q> {
        let mut request = tonic::Request::new(message);
        request.extensions_mut().insert(self.caller.clone());
        request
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
                let now =
                    self.kv.take_snapshot(self.request(TakeSnapshotRequest::default())).await?;
                Some(Timestamp::from(now.get_ref().cluster_time).saturating_sub(age).get())
            }
        })
    }
}

impl Service {
    pub(super) async fn serve_api(&self, head: Parts, mut body: Body) -> Response<Body> {
        let mut response =
            self.route(&head, &mut body).await.unwrap_or_else(Failure::into_response);
        // To answer before the body has ended resets the stream, and curl may then lose the answer.
        if head.version == Version::HTTP_2 && !body.is_end_stream() {
            admission::discard(body).await;
        }
        if head.method == Method::HEAD {
            let length = std::mem::take(response.body_mut()).size_hint().lower();
            response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
        }
        response
    }

    async fn route(&self, head: &Parts, body: &mut Body) -> Reply {
        self.refuse_web_pages(head)?;
        let caller = self.authenticate(secret(&head.headers), head.extensions.get()).await?;
        let mut charge = admission::charge_for(head, &self.0.call_bytes)?;
        let body = admission::receive_plain(body, &mut charge).await?;
        let route = Route::of(&head.method, head.uri.path())?;
        let query = Query::parse(head.uri.query().unwrap_or_default(), route.parameters())?;
        route.refuse_unmet(&head.headers)?;
        let call = Call { kv: self, query, caller, headers: &head.headers };
        // Many HTTP libraries send an empty object with a POST.
        if !matches!(route, Route::Put(_)) && !matches!(body.trim_ascii(), b"" | b"{}") {
            return Err(Error::invalid("only a PUT has a body: give options in the URL").into());
        }
        let response = match route {
            Route::Get(key) => keys::get(call, key).await,
            Route::Put(key) => keys::put(call, key, body).await,
            Route::Delete(key) => keys::delete(call, key).await,
            Route::Scan => keys::scan(call).await,
            Route::Watch => watch::open(call).await,
            Route::Begin => txn::begin(call).await,
            Route::Commit(txn) => txn::commit(call, txn).await,
            Route::Rollback(txn) => txn::rollback(call, txn).await,
        };
        Ok(admission::charged_until_sent(response?, charge))
    }

    /// Has `print` turn a message into text, which is charged for until it has been sent. Escapes can make that five
    /// times as long, so a large one is printed on a thread that may block.
    pub(super) async fn printed<M: prost::Message + 'static>(
        &self,
        message: M,
        print: impl FnOnce(M) -> String + Send + 'static,
    ) -> Result<Bytes> {
        let text = match message.encoded_len() {
            ..=CALL_OVERHEAD_BYTES => print(message),
            _ => host::blocking(move || print(message)).await,
        };
        self.held(text.into())
    }

    /// Charges for a large body until it has been sent: its caller may never read it.
    pub(super) fn held(&self, body: Bytes) -> Result<Bytes> {
        match body.len() {
            ..=CALL_OVERHEAD_BYTES => Ok(body),
            bytes => Ok(self.0.call_bytes.charge(bytes)?.hold(body)),
        }
    }
}
