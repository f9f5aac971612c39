//! The last report of each other member, and the watermark that follows from them.
//!
//! Invariant: a report is either counted in a proposed watermark, or is heard after that watermark was recorded. So a
//! node that reports a snapshot, and is told of no higher watermark, can rely on that snapshot.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use neap_proto::Timestamp;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{NodeId, pb::Report};

/// An older report does not say how its sender is now.
const CURRENT_FOR: Duration = Duration::from_millis(1250);
/// A node that has not reported for this long stops holding the watermark back.
const SILENCE_LIMIT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Reports {
    state: Mutex<State>,
    /// The nodes that did not answer when last asked.
    unreachable: Mutex<HashSet<NodeId>>,
}

#[derive(Default)]
struct State {
    heard: HashMap<NodeId, (Report, Instant)>,
    /// The highest watermark that this node has proposed.
    proposed: Timestamp,
    /// The last term in which this node led, and since when.
    leading: Option<(u64, Instant)>,
}

impl Reports {
    /// A report that has been overtaken by a later one is ignored.
    pub fn hear(&self, from: NodeId, report: Report) {
        let heard = &mut self.state.lock().heard;
        let is_later =
            |(last, _): &(Report, _)| last.boot == report.boot && last.sequence > report.sequence;
        if !heard.get(&from).is_some_and(is_later) {
            heard.insert(from, (report, Instant::now()));
        }
    }

    pub fn set_reachable(&self, id: NodeId, answered: bool) {
        let mut unreachable = self.unreachable.lock();
        if answered {
            unreachable.remove(&id)
        } else {
            unreachable.insert(id)
        };
    }

    pub fn is_unreachable(&self, id: NodeId) -> bool {
        self.unreachable.lock().contains(&id)
    }

    /// Looks at the last report from node `id`, if that is younger than `age`.
    pub fn within<T>(
        &self,
        age: Duration,
        id: NodeId,
        look: impl FnOnce(&Report) -> T,
    ) -> Option<T> {
        let state = self.state.lock();
        state.heard.get(&id).filter(|(_, at)| at.elapsed() < age).map(|(report, _)| look(report))
    }

    /// The same, if the node still answers and the report says how it is now.
    pub fn current<T>(&self, id: NodeId, look: impl FnOnce(&Report) -> T) -> Option<T> {
        if self.is_unreachable(id) { None } else { self.within(CURRENT_FOR, id, look) }
    }

    /// Chooses and records the watermark to propose, on the leader of `term`: the lowest of the `others`' floors and
    /// of what `own_limit` returns.
    pub fn choose_watermark(
        &self,
        term: u64,
        others: &[NodeId],
        own_limit: impl FnOnce() -> Timestamp,
    ) -> Timestamp {
        let state = &mut *self.state.lock();
        state.leading.take_if(|(led, _)| *led != term);
        let (_, led_since) = *state.leading.get_or_insert_with(|| (term, Instant::now()));
        let floors = others.iter().map(|id| match state.heard.get(id) {
            Some((report, at)) if *at >= led_since && at.elapsed() < SILENCE_LIMIT => {
                report.floor.into()
            }
            // It may have told the last leader of a snapshot that this one has not heard of.
            _ if led_since.elapsed() < SILENCE_LIMIT => Timestamp::ZERO,
            _ => Timestamp::MAX,
        });
        let watermark = floors.fold(own_limit(), Timestamp::min);
        state.proposed = state.proposed.max(watermark);
        watermark
    }

    /// The highest watermark that this node has chosen.
    pub fn proposed_watermark(&self) -> Timestamp {
        self.state.lock().proposed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(sequence: u64, floor: u64) -> Report {
        Report { sequence, floor, ..Report::default() }
    }

    #[test]
    fn a_late_report_is_ignored_unless_its_sender_has_restarted() {
        let (reports, id) = (Reports::default(), NodeId::from(2));
        let floor_after =
            |report| (reports.hear(id, report), reports.current(id, |last| last.floor)).1;
        assert_eq!(floor_after(report(5, 50)), Some(50));
        assert_eq!(floor_after(report(4, 40)), Some(50));
        assert_eq!(floor_after(Report { boot: 1, ..report(1, 10) }), Some(10));
        reports.set_reachable(id, false);
        assert_eq!(floor_after(report(9, 90)), None);
    }

    #[test]
    fn the_watermark_waits_for_each_members_report_to_this_leader_but_not_for_ever() {
        let (reports, others) = (Reports::default(), [2, 3].map(NodeId::from));
        let choose = |term| reports.choose_watermark(term, &others, || 100.into()).get();
        assert_eq!(choose(1), 0);
        reports.hear(others[0], report(1, 70));
        assert_eq!(choose(1), 0, "node 3 may have an older snapshot");
        reports.hear(others[1], report(1, 500));
        assert_eq!(choose(1), 70);

        reports.state.lock().heard.values_mut().for_each(|(_, at)| *at -= Duration::from_millis(1));
        assert_eq!(choose(3), 0, "they have reported to another leader since");
        assert_eq!(reports.proposed_watermark().get(), 70);
        reports.state.lock().heard.clear();
        reports.state.lock().leading = Some((3, Instant::now() - SILENCE_LIMIT));
        assert_eq!(choose(3), 100);
    }
}
