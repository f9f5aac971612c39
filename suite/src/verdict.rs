//! Puts a history through every check that applies, and refuses one too thin to prove anything.

use anyhow::{Result, anyhow, ensure};

use crate::{
    Workload,
    check::{real_time, watches},
    history::{Kind, Record, Watched},
};

/// For each workload, and for each kind of transaction in the run.
const MIN_WRITES: usize = 20;

/// Reports what every check found, since one anomaly often explains another.
pub fn judge(workloads: &[Workload], history: &[Record], watched: &[Watched]) -> Result<()> {
    let mut verdicts = vec![("real time".to_string(), real_time::check(history))];
    for kind in [Kind::ClientHeld, Kind::ServerHeld] {
        verdicts.push((format!("{kind:?}"), enough(history.iter().filter(|txn| txn.kind == kind))));
    }
    for workload in workloads {
        let own: Vec<_> =
            history.iter().filter(|txn| txn.workload == workload.name).cloned().collect();
        let watched = watched.iter().filter(|watch| watch.workload == workload.name);
        let seen = watched.clone().map(|watch| watch.commits.len()).sum::<usize>();
        let checks = workload.checks.iter().map(|check| check(&own));
        let checks = checks.chain(watched.map(|watch| watches::check(&own, watch)));
        let checks =
            checks.chain((seen < MIN_WRITES).then(|| Err(anyhow!("too few commits were watched"))));
        verdicts
            .extend(checks.chain([enough(own.iter())]).map(|found| (workload.name.into(), found)));
    }
    let failures: Vec<_> = verdicts
        .into_iter()
        .filter_map(|(subject, verdict)| Some(format!("{subject}: {:#}", verdict.err()?)))
        .collect();
    ensure!(failures.is_empty(), "{}", failures.join("\n\n"));
    Ok(())
}

/// Whether a history has twice the writes that [`judge`] demands.
pub(crate) fn is_ample(workloads: &[Workload], history: &[Record]) -> bool {
    let has = |counts: &dyn Fn(&Record) -> bool| {
        history.iter().filter(|txn| counts(txn) && txn.commit_timestamp().is_some()).count()
            >= 2 * MIN_WRITES
    };
    [Kind::ClientHeld, Kind::ServerHeld].iter().all(|&kind| has(&|txn| txn.kind == kind))
        && workloads.iter().all(|workload| has(&|txn| txn.workload == workload.name))
}

fn enough<'a>(history: impl Iterator<Item = &'a Record>) -> Result<()> {
    let writes = history.filter_map(Record::commit_timestamp).count();
    ensure!(writes >= MIN_WRITES, "too few commits: {writes}, of the {MIN_WRITES} needed");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{WORKLOADS, history::planted::*};

    #[test]
    fn a_run_with_too_few_commits_fails() {
        let workload = Workload { name: "planted", checks: &[], ..WORKLOADS[0] };
        let history = |outcome: fn(Record) -> Record| -> Vec<_> {
            let kinds = [Kind::ClientHeld, Kind::ServerHeld].repeat(MIN_WRITES);
            let write = |(kind, commit)| Record { kind, ..txn(0, commit, &[put("x", "1")]) };
            kinds.into_iter().zip(1..).map(write).map(outcome).collect()
        };
        let commits =
            (1..=MIN_WRITES as u64).map(|at| (at.into(), vec![("x".into(), Some("1".into()))]));
        let (after, through) = (0.into(), (MIN_WRITES as u64).into());
        let watched = [Watched {
            workload: "planted",
            keys: "x".into().."y".into(),
            only_changes: false,
            after,
            through,
            commits: commits.collect(),
        }];
        judge(&[workload], &history(|txn| txn), &watched).unwrap();
        assert!(judge(&[workload], &history(|txn| txn), &[]).is_err(), "nothing was watched");
        let verdict =
            judge(&[workload], &history(Record::failed), &watched).unwrap_err().to_string();
        assert!(verdict.contains("planted: too few commits: 0"), "{verdict}");
    }
}
