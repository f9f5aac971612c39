//! The metrics and the audit log say who uses what.

use anyhow::{Result, ensure};
use neap_client::KeyRange;
use neap_cluster_tests::{Cluster, wait_for};

use super::{
    caller::{Call, WAYS},
    new_token, store, value,
};

#[tokio::test]
async fn calls_bytes_and_waits_are_counted_for_the_token_that_made_them() -> Result<()> {
    const BYTES: usize = 100_000;
    let cluster = Cluster::of(1).tokens().start().await;
    for way in WAYS {
        let name = format!("{way:?}").to_lowercase();
        let caller = way.caller(&cluster[1], Some(&new_token(&cluster, &name).await?));
        caller.put("key", value(BYTES)).await?;
        caller.call(Call::Get("key".into())).await?;
        caller.call(Call::Scan(KeyRange::prefix("key"))).await?;

        let counted = async |what: &str| {
            cluster[1].metric(&format!("neap_caller_{what}_total{{token=\"{name}\"}}")).await
        };
        // A stream may be counted just after its last byte has gone.
        wait_for(&format!("the calls through {way:?} to be counted"), async || {
            let (calls, bytes) = (counted("calls").await?, counted("bytes").await? as usize);
            // JSON may make a value a third longer.
            let is_right = calls == 3.0 && (3 * BYTES..5 * BYTES).contains(&bytes);
            ensure!(is_right, "{calls} calls and {bytes} bytes");
            ensure!(counted("waited_seconds").await? > 0.0, "no wait");
            Ok(())
        })
        .await;
    }
    Ok(())
}

#[tokio::test]
async fn a_delete_of_a_thousand_keys_is_audited_and_a_smaller_one_is_not() -> Result<()> {
    let cluster = Cluster::of(1).tokens().start().await;
    let delete = Call::DeleteRange(KeyRange::new("a", "z"));
    for way in WAYS.into_iter().filter(|way| way.has(&delete)) {
        let name = format!("by-{way:?}").to_lowercase();
        let caller = way.caller(&cluster[1], Some(&new_token(&cluster, &name).await?));
        for keys in [999, 1000] {
            store(&cluster, "k/", keys, 1).await?;
            caller.call(delete.clone()).await?;
        }
        wait_for("the line in the log", async || {
            let log = cluster[1].log();
            let lines = log.lines().filter(|line| line.contains("audit: delete"));
            let lines: Vec<_> = lines.filter(|line| line.contains(&name)).collect();
            let expected = r#"audit: delete 1000 keys from "k/000000" to "k/000999""#;
            ensure!(matches!(lines[..], [line] if line.contains(expected)), "{way:?}: {lines:?}");
            Ok(())
        })
        .await;
    }
    Ok(())
}
