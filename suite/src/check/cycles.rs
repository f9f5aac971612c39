//! Hands a history of lists to `adya`, an outside checker in the manner of Elle.
//!
//! It is given no timestamps. It infers the order of the transactions from the lists alone, and
//! looks for the cycles that the isolation level forbids. Every level is held to real time too.

use std::time::Duration;

use adya::{History, Opts, Valid, Workload};
use anyhow::{Context, Result, bail};
use neap_client::Isolation;
use serde_json::{Value, json};

use crate::history::{Outcome, Record, Step};

const SEARCH_TIMEOUT: Duration = Duration::from_secs(60);

/// Values are numbers separated by spaces, and each put appends one.
pub fn check(history: &[Record], isolation: Isolation) -> Result<()> {
    let model = match isolation {
        Isolation::Serializable => "strict-serializable",
        Isolation::Snapshot => "strong-snapshot-isolation",
        Isolation::ReadCommitted => "strong-read-committed",
        other => bail!("no model is chosen for {other}"),
    };
    let options = Opts {
        models: vec![model.into()],
        anomalies: ["incompatible-order", "duplicate-elements", "dirty-update"]
            .map(Into::into)
            .into(),
        timeout: SEARCH_TIMEOUT,
        ..Opts::default()
    };
    let report = adya::check(&translate(history)?, Workload::ListAppend, &options);
    if report.valid == Valid::True {
        return Ok(());
    }
    let examples = report.anomalies.values().filter_map(|found| found.first());
    let examples: Vec<_> = examples.map(|anomaly| anomaly.explanation.as_str()).collect();
    bail!("{model} is {:?}: {:?}\n{}", report.valid, report.anomaly_types, examples.join("\n"))
}

fn translate(history: &[Record]) -> Result<History> {
    let mut events = Vec::new();
    for (process, txn) in history.iter().enumerate() {
        let value = operations(&txn.steps).with_context(|| format!("not a list in {txn:?}"))?;
        let ending = if matches!(txn.outcome, Outcome::Failed(_)) { "fail" } else { "ok" };
        for (time, kind) in [(txn.time.start, "invoke"), (txn.time.end, ending)] {
            let event = json!({ "type": kind, "process": process, "value": value });
            events.push((time, event.to_string()));
        }
    }
    events.sort_by_key(|&(time, _)| time);
    let lines: Vec<_> = events.into_iter().map(|(_, line)| line).collect();
    Ok(History::from_json(&lines.join("\n"))?)
}

fn operations(steps: &[Step]) -> Result<Vec<Value>> {
    let list =
        |text: &str| text.split_whitespace().map(str::parse).collect::<Result<Vec<u64>, _>>();
    let mut operations = Vec::new();
    for step in steps {
        match step {
            Step::Get { key, found } => {
                operations.push(json!(["r", key, list(found.as_deref().unwrap_or(""))?]))
            }
            Step::Scan { found, .. } => {
                for (key, value) in found {
                    operations.push(json!(["r", key, list(value)?]));
                }
            }
            Step::Put { key, value } => {
                operations.push(json!(["append", key, list(value)?.last().context("empty")?]))
            }
            other => bail!("{other:?} is not done to lists"),
        }
    }
    Ok(operations)
}

#[cfg(test)]
mod tests {
    use Isolation::{ReadCommitted, Serializable, Snapshot};

    use super::*;
    use crate::history::planted::*;

    /// Whether each level accepts the transactions, from the strongest to the weakest.
    fn verdicts(history: &[Record]) -> [bool; 3] {
        // Something to infer, or the verdict would be unknown.
        let mut all = vec![of(&[put("z", "1")]), of(&[get("z", "1")])];
        all.extend_from_slice(history);
        [Serializable, Snapshot, ReadCommitted].map(|level| check(&all, level).is_ok())
    }

    fn of(steps: &[Step]) -> Record {
        txn(0, 0, steps)
    }

    #[test]
    fn each_level_rejects_what_it_forbids() {
        assert_eq!(verdicts(&[]), [true; 3]);
        let last = || of(&[scan(&[("x", "1"), ("y", "1")])]).later();

        let write_skew =
            [of(&[get("x", ""), put("y", "1")]), of(&[get("y", ""), put("x", "1")]), last()];
        assert_eq!(verdicts(&write_skew), [false, true, true]);
        let both = of(&[put("x", "1"), put("y", "1")]);
        let read_skew = [both.clone(), of(&[get("x", ""), get("y", "1")]), last()];
        assert_eq!(verdicts(&read_skew), [false, false, true]);
        let stale_read = [both.clone(), of(&[get("x", "")]).later(), last()];
        assert_eq!(verdicts(&stale_read), [false, false, true]);
        assert_eq!(verdicts(&[both.failed(), last()]), [false; 3], "aborted read");
        let circular = [of(&[get("x", "1"), put("y", "1")]), of(&[get("y", "1"), put("x", "1")])];
        assert_eq!(verdicts(&circular), [false; 3]);
        let forked = [put("x", "1"), put("x", "2"), get("x", "1"), get("x", "2")];
        assert_eq!(verdicts(&forked.map(|step| of(&[step]))), [false; 3]);
    }

    #[test]
    fn an_unknown_verdict_fails() {
        let verdict = check(&[of(&[get("x", "")])], Serializable).unwrap_err().to_string();
        assert!(verdict.contains("Unknown"), "{verdict}");
    }
}
