//! Keeps web pages out. A page from anywhere can have its visitor's browser call a node that only that machine reaches.
//!
//! - A page's forms and scripts can send requests to any address. The browser marks those, and the API refuses them.
//! - A page can point its own host name at the node (*DNS rebinding*). The browser then takes the node for the page's
//!   origin, and need not mark a `GET`. But the request names the page's host, so a node with no token to ask for answers
//!   only under its own names.

use std::net::{IpAddr, SocketAddr};

use neap_proto::{Error, ErrorKind, Result, text};
use tonic::codegen::http::{HeaderValue, header, request::Parts, uri::Authority};

use super::origin;
use crate::{api::Api, config::host_of};

/// The hosts that a port has been told are its own.
#[derive(Clone)]
pub(crate) struct OwnNames {
    names: Vec<String>,
    is_on_loopback: bool,
}

impl OwnNames {
    pub fn new(bound: SocketAddr, listen: Option<&String>, advertise: &Option<String>) -> Self {
        let names = listen.into_iter().chain(advertise).map(|name| host_of(name).into()).collect();
        Self { names, is_on_loopback: bound.ip().to_canonical().is_loopback() }
    }

    /// Beyond loopback, containers call each other by names with no dot, which no public site can have.
    fn has(&self, host: &str) -> bool {
        let host = host.trim_matches(['[', ']']).trim_end_matches('.').to_ascii_lowercase();
        host.parse::<IpAddr>().is_ok()
            || host.rsplit('.').next() == Some("localhost")
            || !self.is_on_loopback && !host.contains('.')
            || self.names.iter().any(|name| name.eq_ignore_ascii_case(&host))
    }

    /// For the API. It checks the host on any address, since a container's port may be published on loopback.
    pub(super) fn refuse_web_pages(&self, api: &Api, request: &Parts) -> Result<()> {
        let has = |name| request.headers.contains_key(name);
        let is_from_a_page = match request.headers.get("sec-fetch-site") {
            // `none` is an address that the user typed.
            Some(site) => site != "none",
            // A browser sends that header only to loopback and over TLS. Elsewhere these mark a link or a new window.
            None => has("referer") || has("upgrade-insecure-requests"),
        };
        if is_from_a_page || has("origin") {
            let why = "the HTTP API takes no requests from web pages";
            return Err(refuse(api, request, why));
        }
        self.require(api, request)
    }

    /// For the pages and etcd's gateway, which monitors and clients call under any name once they are beyond loopback.
    pub fn check_on_loopback(&self, api: &Api, request: &Parts) -> Result<()> {
        if self.is_on_loopback { self.require(api, request) } else { Ok(()) }
    }

    fn require(&self, api: &Api, request: &Parts) -> Result<()> {
        let header = request.headers.get(header::HOST).map(HeaderValue::as_bytes);
        let named = request.uri.authority().map(|named| named.as_str().as_bytes()).or(header);
        let Some(named) = named.filter(|_| !api.has_root_token()) else {
            return Ok(());
        };
        if Authority::try_from(named).is_ok_and(|named| self.has(named.host())) {
            return Ok(());
        }
        let why = format!(
            "this node has no access token, so it answers only under localhost, an IP address, or the host in \
             --listen or --advertise; not under {}",
            text::quote(named)
        );
        Err(refuse(api, request, why))
    }
}

fn refuse(api: &Api, request: &Parts, why: impl Into<String>) -> Error {
    api.refuse(Error::new(ErrorKind::PermissionDenied, why), &origin(&request.extensions))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_with_no_dot_is_a_nodes_own_only_beyond_loopback() {
        for (bound, has_short_name) in [("127.0.0.1:7400", false), ("0.0.0.0:7400", true)] {
            let names = OwnNames::new(bound.parse().unwrap(), None, &Some("db.example:1".into()));
            assert_eq!(
                ["n1", "DB.example.", "[::1]", "rebound.example"].map(|host| names.has(host)),
                [has_short_name, true, true, false]
            );
        }
    }
}
