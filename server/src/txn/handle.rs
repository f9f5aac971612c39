//! The handle of a server-held transaction, which the API calls its *token*.
//!
//! It names the node that holds the transaction, so that any node can forward to it, and the request
//! id of its commit, so that the outcome can be found when that node is gone. The id alone opens
//! nothing, since it shows up in error messages: a secret goes with it. It ends with the id of the
//! access token that began it, and with another there it names no transaction.

use std::{fmt, str::FromStr};

use neap_proto::{Error, RequestId, Result};

use crate::ids::{NodeId, TokenId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Handle {
    pub node: NodeId,
    pub request_id: RequestId,
    secret: u128,
    pub owner: TokenId,
}

impl Handle {
    pub fn new(node: NodeId, request_id: RequestId, owner: TokenId) -> Self {
        Self { node, request_id, secret: rand::random(), owner }
    }
}

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let id = u128::from_be_bytes(self.request_id.to_bytes());
        write!(f, "t{}-{id:032x}-{:032x}{:016x}", self.node, self.secret, self.owner.get())
    }
}

impl FromStr for Handle {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if text.is_empty() {
            return Err(Error::invalid("the transaction token is empty"));
        }
        let parse = || {
            let (node, rest) = text.strip_prefix('t')?.split_once('-')?;
            let (id, secret) = rest.split_once('-').filter(|(_, secret)| secret.len() == 48)?;
            let (secret, owner) = secret.split_at_checked(32)?;
            Some(Self {
                node: node.parse::<u64>().ok()?.into(),
                request_id: id.parse().ok()?,
                secret: u128::from_str_radix(secret, 16).ok()?,
                owner: u64::from_str_radix(owner, 16).ok()?.into(),
            })
        };
        // The text is not repeated: it may be most of a real token.
        parse()
            .ok_or_else(|| Error::invalid("the transaction token is not one that `begin` returned"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_handle_reads_back_and_a_mangled_one_never_passes_for_it(
            node: u64, cut in 0..80usize, inserted in "\\PC{1,4}",
        ) {
            let handle = Handle::new(node.into(), RequestId::new(node.into()), (!node).into());
            let text = handle.to_string();
            prop_assert_eq!(text.parse(), Ok(handle));
            let (head, tail) = text.split_at(2 + cut % (text.len() - 2));
            prop_assert!(head.parse::<Handle>().is_err());
            prop_assert_ne!(format!("{head}{inserted}{tail}").parse(), Ok(handle));
        }
    }
}
