//! Who is calling: what they may do, what they use of this node, and the audit log of what they change.

mod access;
mod account;
pub(crate) mod audit;

use std::{
    net::SocketAddr,
    sync::{Arc, OnceLock},
};

pub(crate) use self::{
    access::{Access, ROOT_NAME},
    account::{Account, Accounts, Charge, Resource, Work},
};
use crate::pb::IdempotencyKey;

#[derive(Clone)]
pub(crate) struct Caller {
    pub access: Arc<Access>,
    pub account: Arc<Account>,
    pub address: SocketAddr,
    /// Set for the one write of an HTTP request that has an `Idempotency-Key`.
    pub idempotency_key: Option<Arc<IdempotencyKey>>,
}

/// The connection that a call came on.
pub(crate) struct Origin {
    pub address: SocketAddr,
    /// The common name of a client certificate that may log in.
    pub certificate_name: Option<String>,
    account: OnceLock<Arc<Account>>,
}

impl Origin {
    pub fn new(address: SocketAddr, certificate_name: Option<String>) -> Arc<Self> {
        Arc::new(Self { address, certificate_name, account: OnceLock::new() })
    }
}

impl Caller {
    /// All the calls with one access token share an account. With no token, those on one connection do.
    pub fn new(access: Arc<Access>, origin: &Origin, accounts: &Accounts) -> Self {
        let account = match access.name.is_empty() {
            true => origin.account.get_or_init(|| accounts.open("", origin.address.to_string())),
            false => access.account.get_or_init(|| accounts.open(&access.name, String::new())),
        };
        Self { account: account.clone(), access, address: origin.address, idempotency_key: None }
    }

    #[cfg(test)]
    pub fn for_tests() -> Self {
        Self::new(
            Access::none(),
            &Origin::new(([127, 0, 0, 1], 1).into(), None),
            &Accounts::default(),
        )
    }
}
