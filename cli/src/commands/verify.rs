//! `verify`: compares the replicas' checksums.

use std::time::Duration;

use neap_client::{Client, status::Replica};
use serde_json::json;

use super::admin::patient;
use crate::{
    failure::{Exit, Failure, Outcome},
    output::{self, Output},
};

pub async fn run(client: &Client, timeout: Option<Duration>, out: &mut Output) -> Outcome {
    let verified = patient(client, timeout).await?.verify().await?;
    let (at, replicas) = (verified.timestamp, verified.replicas);
    let (word, failure) = verdict(&replicas);
    let row = |replica: &Replica| match replica.error.as_str() {
        "" => [replica.id.to_string(), replica.keys.to_string(), replica.checksum.clone()],
        error => [replica.id.to_string(), "-".into(), error.into()],
    };
    let table = output::table(["NODE", "KEYS", "CHECKSUM"], replicas.iter().map(row));
    let node = |replica: &Replica| match replica.error.as_str() {
        "" => json!({ "id": replica.id, "keys": replica.keys, "checksum": replica.checksum }),
        error => json!({ "id": replica.id, "error": error }),
    };
    out.result(format_args!("{word}: {} at {at}\n\n{table}", output::count(replicas.len() as u64, "replica")), || {
        json!({ "verdict": word, "timestamp": at.to_string(), "nodes": replicas.iter().map(node).collect::<Vec<_>>() })
    })?;
    failure.map_or(Ok(()), Err)
}

fn verdict(replicas: &[Replica]) -> (&'static str, Option<Failure>) {
    let answers: Vec<_> = replicas.iter().filter(|replica| replica.error.is_empty()).collect();
    if answers.windows(2).any(|pair| pair[0].checksum != pair[1].checksum) {
        (
            "different",
            Some(Failure::other("the replicas differ: replace the node that is in the minority")),
        )
    } else if answers.len() < replicas.len() {
        ("incomplete", Some(Failure::new(Exit::Unavailable, "not every replica could be checked")))
    } else {
        ("equal", None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_difference_outweighs_a_missing_answer() {
        let word = |checksums: &[&str]| {
            let replica = |checksum: &&str| Replica {
                checksum: checksum.to_string(),
                error: if checksum.is_empty() { "down".into() } else { String::new() },
                ..Default::default()
            };
            let (word, failure) = verdict(&checksums.iter().map(replica).collect::<Vec<_>>());
            (word, failure.map(|failure| failure.exit_code()))
        };
        assert_eq!(word(&["a", "a", "a"]), ("equal", None));
        assert_eq!(word(&["a", "", "a"]), ("incomplete", Some(Exit::Unavailable)));
        assert_eq!(word(&["a", "", "b"]), ("different", Some(Exit::Other)));
    }
}
