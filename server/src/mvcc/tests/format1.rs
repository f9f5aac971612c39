//! What a state keeps on its way through format 1. The model test covers the versions.

use std::time::Duration;

use neap_proto::v1::Token;

use super::*;
use crate::pb::{ChangeTokens, StoredToken, change_tokens};

#[test]
fn ttls_outcomes_and_tokens_come_through() {
    let bench = Bench::new(Timestamp::from_unix_ms(1_800_000_000_000));
    let token = StoredToken {
        token: Some(Token { name: "app".into(), ..Token::default() }),
        hash: "h".into(),
    };
    let (request_id, change) =
        (RequestId::new(bench.now), Some(change_tokens::Change::Create(token)));
    let request_id = request_id.to_bytes().to_vec().into();
    let mut commands =
        vec![command::Kind::ChangeTokens(ChangeTokens { request_id, change, token: 0 })];
    let expiring =
        Mutation::put_with_ttl("ttl".into(), vec![1; 9000].into(), Duration::from_secs(5));
    let writes = [expiring, put("n", "x"), Mutation::add("n".into(), 1)];
    let writes = writes.into_iter().chain((0..30).map(|_| put("many", "")));
    commands.extend(writes.map(|write| commit(RequestId::new(bench.now), vec![write], None)));
    let outcomes = bench.apply(commands.clone());
    assert!(outcomes[3].is_err());

    let copy = bench.copy_through_format_1();
    assert_eq!(copy.apply(commands), outcomes);
    assert_eq!((copy.store.tokens(), copy.versions()), (bench.store.tokens(), bench.versions()));
    let due =
        |seconds| copy.store.due(copy.now.saturating_add(Duration::from_secs(seconds))).unwrap();
    assert_eq!((due(4), due(6).map(|(expire, _)| expire.keys)), (None, Some(vec!["ttl".into()])));
}

#[test]
fn a_long_history_of_scattered_keys_leaves_few_replaced_pages_behind() {
    let bench = Bench::on(None, 256 << 10, Timestamp::ZERO);
    for part in 0..40_u32 {
        let scattered =
            |n: u32| put((n % 2000).reverse_bits().to_be_bytes().to_vec(), vec![0; 200]);
        bench.write((part * 500..part * 500 + 500).map(scattered).collect()).unwrap();
    }
    let copy = bench.copy_through_format_1();
    let peak_bytes = copy.memory.peak_records.load(std::sync::atomic::Ordering::Relaxed) << 12;
    // A page for each change would be many times as much.
    assert!(peak_bytes < bench.store.stored_bytes() * 4, "{peak_bytes}");
}
