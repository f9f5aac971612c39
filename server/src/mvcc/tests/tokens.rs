//! Tokens are part of the state, and a commit needs its own.

use neap_proto::{ErrorKind, v1::Token};

use super::*;
use crate::pb::change_tokens::Change;

#[test]
fn a_change_that_follows_the_revocation_of_its_token_is_refused() {
    let mut bench = Bench::new(Timestamp::ZERO);
    let id = || Bytes::from(RequestId::new(Timestamp::ZERO).to_bytes().to_vec());
    let change_by = |token, change| {
        command::Kind::ChangeTokens(pb::ChangeTokens {
            request_id: id(),
            change: Some(change),
            token,
        })
    };
    let change = |change| change_by(0, change);
    let create = || {
        change(Change::Create(pb::StoredToken {
            token: Some(Token { name: "app".into(), ..Token::default() }),
            hash: "hash".into(),
        }))
    };
    let write = |token: Timestamp| {
        command::Kind::Commit(pb::Commit {
            request_id: id(),
            mutations: vec![put("k", "v")],
            token: token.get(),
            ..Default::default()
        })
    };

    let first = create();
    let token = bench.run(first.clone()).unwrap();
    bench = bench.copy(|| drop(bench.run(change(Change::Revoke("app".into())))));
    bench.reopen();
    let outcomes = bench.apply(vec![
        write(token),
        change(Change::Revoke("app".into())),
        first,
        write(token),
        create(),
        write(token),
        change_by(token.get(), Change::Revoke("app".into())),
    ]);
    let refused = Some(ErrorKind::Unauthenticated);
    let errors: Vec<_> =
        outcomes.iter().map(|outcome| outcome.as_ref().err().map(|error| error.kind())).collect();
    assert_eq!(errors, [None, None, None, refused, None, refused, refused]);
}
