//! Access tokens: which one a secret stands for, and how they are created and revoked.

mod authenticator;
mod tokens;

pub(crate) use self::{authenticator::Authenticator, tokens::AccessTokens};
