//! Finds out whether this replica has come to differ from the others.
//!
//! Each replica keeps a running digest of its verdicts and writes, notes it at every tick of the watermark,
//! and reports the last few. A replica that a majority of the voters contradict stops serving, and replaces
//! its state. Without such a majority nobody can tell who is right, and `status` says so.

use std::time::Duration;

use super::reports::Reports;
use crate::{NodeId, pb::Digest, raft::Cluster, replica::Replica};

/// How many ticks' digests a report carries.
pub(crate) const REPORTED_TICKS: usize = 8;
/// An older report may be from before its sender was repaired.
const REPORT_LIFE: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq)]
pub(crate) enum Comparison {
    /// No voter contradicts this replica, or a majority bears it out.
    Sound,
    Undecided(NodeId),
    Diverged,
}

/// `votes` says whether this replica is one of the `voters`; `others` are the rest that have reported.
fn compare(
    own: &[Digest],
    votes: bool,
    others: &[(NodeId, Vec<Digest>)],
    voters: usize,
) -> Comparison {
    let at_tick = |ticks| {
        let theirs = move |(id, digests): &(NodeId, Vec<Digest>)| {
            Some((*id, digests.iter().find(|digest| digest.ticks == ticks)?.hash))
        };
        others.iter().filter_map(theirs)
    };
    let mut verdict = Comparison::Sound;
    for Digest { ticks, hash } in own.iter().copied() {
        let backers = |hash| at_tick(ticks).filter(|(_, theirs)| *theirs == hash).count();
        // Digests never agree again once they differ, so this also answers for all earlier ticks.
        if backers(hash) + usize::from(votes) > voters / 2 {
            break;
        }
        for (id, theirs) in at_tick(ticks).filter(|(_, theirs)| *theirs != hash) {
            if backers(theirs) > voters / 2 {
                return Comparison::Diverged;
            }
            verdict = Comparison::Undecided(id);
        }
    }
    verdict
}

pub(crate) fn compare_digests(
    cluster: &Cluster,
    replica: &Replica,
    reports: &Reports,
) -> Comparison {
    let voters = &cluster.view().voters;
    let theirs = |&id| reports.within(REPORT_LIFE, id, |report| (id, report.digests.clone()));
    let others: Vec<_> = voters.iter().filter_map(theirs).collect();
    compare(
        &replica.store().digests(usize::MAX),
        voters.contains(&cluster.id),
        &others,
        voters.len(),
    )
}

pub(crate) fn stop_if_diverged(cluster: &Cluster, replica: &Replica, reports: &Reports) {
    if compare_digests(cluster, replica, reports) == Comparison::Diverged {
        replica
            .store()
            .condemn("the state has diverged: a majority of the voters have reached other results");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each string is one replica's hash at ticks 1, 2 and so on; the first is this replica's.
    fn verdict(replicas: &[&str], votes: bool, voters: usize) -> Comparison {
        let digests = |hashes: &str| -> Vec<_> {
            let digests =
                (1..).zip(hashes.bytes()).map(|(ticks, hash)| Digest { ticks, hash: hash.into() });
            digests.collect::<Vec<_>>().into_iter().rev().collect()
        };
        let others: Vec<_> =
            (2..).map(NodeId::from).zip(replicas[1..].iter().map(|r| digests(r))).collect();
        compare(&digests(replicas[0]), votes, &others, voters)
    }

    #[test]
    fn only_a_majority_of_the_voters_condemns_a_replica() {
        assert_eq!(verdict(&["abc", "abc", "ab"], true, 3), Comparison::Sound);
        assert_eq!(verdict(&["abc", "aXY", "abc"], true, 3), Comparison::Sound);
        assert_eq!(verdict(&["aXY", "abc", "ab"], true, 3), Comparison::Diverged);
        assert_eq!(verdict(&["aX", "ab"], false, 1), Comparison::Diverged);
        assert_eq!(verdict(&["aX", "ab", "ab", "aX", "aX"], true, 5), Comparison::Sound);
        assert_eq!(verdict(&["ab", "aX"], true, 2), Comparison::Undecided(2.into()));
        assert_eq!(verdict(&["ab", "aX"], true, 3), Comparison::Undecided(2.into()));
        assert_eq!(verdict(&["ab", "aX", "a"], true, 3), Comparison::Undecided(2.into()));
        assert_eq!(verdict(&["ab", "aX", "aY"], true, 3), Comparison::Undecided(3.into()));
    }
}
