//! Finds out whether this replica has come to differ from the others.
//!
//! Each replica keeps a running digest of its verdicts and writes, notes it at every tick of the watermark,
//! and reports the last few. A replica that a majority of the voters contradict stops serving, and replaces
//! its state. Without such a majority nobody can tell who is right, and `status` says so.

use std::time::Duration;

use super::Node;
use crate::{NodeId, pb::Digest};

/// How many ticks' digests a report carries.
pub(super) const REPORTED_TICKS: usize = 8;
/// An older report may be from before its sender was repaired.
const REPORT_LIFE: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq)]
pub(super) enum Comparison {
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

impl Node {
    pub(super) fn compare_digests(&self) -> Comparison {
        let voters = &self.raft.view().voters;
        let heard = self.reports.heard.lock();
        let others: Vec<_> = heard
            .iter()
            .filter(|(id, (_, at))| voters.contains(id) && at.elapsed() < REPORT_LIFE)
            .map(|(id, (report, _))| (*id, report.digests.clone()))
            .collect();
        drop(heard);
        compare(
            &self.raft.store().digests(usize::MAX),
            voters.contains(&self.id),
            &others,
            voters.len(),
        )
    }

    pub(super) fn stop_if_diverged(&self) {
        if self.compare_digests() == Comparison::Diverged {
            let why = "the state has diverged: a majority of the voters have reached other results";
            self.raft.store().condemn(why);
        }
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
