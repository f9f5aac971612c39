//! Who is calling, and what they may do: access tokens and their rights.

mod access;
mod authenticator;
mod tokens;

pub(crate) use self::{
    access::{Access, Caller},
    authenticator::Authenticator,
    tokens::AccessTokens,
};
