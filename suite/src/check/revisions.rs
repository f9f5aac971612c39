//! What an etcd watch promises beyond its keys and values, which [`watches`](super::watches) judges.
//!
//! - Revisions rise, and each comes whole in one response. None comes after a report of progress has passed it.
//! - An event's `prev_kv` is what the key's last event left, and its `version` and `create_revision` follow from that.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use neap_client::Bytes;
use neap_etcd_proto::{Event, EventType, KeyValue};

/// Judges the responses of one watch as they come, across all the streams on which it is resumed.
pub struct Revisions {
    through: i64,
    /// What the last event of each key left. `None` is a deleted key.
    keys: BTreeMap<Bytes, Option<KeyValue>>,
}

impl Revisions {
    pub fn after(revision: i64) -> Self {
        Self { through: revision, keys: BTreeMap::new() }
    }

    /// The revision after which a client would resume.
    pub fn through(&self) -> i64 {
        self.through
    }

    /// `header` is the response's revision. A response with no events reports progress up to there.
    pub fn check_next(&mut self, header: i64, events: &[Event]) -> Result<()> {
        let before = self.through;
        if events.is_empty() {
            self.through = before.max(header);
        }
        for event in events {
            let kv = event.kv.as_ref().context("an event has no key")?;
            let (key, revision, previous) = (&kv.key, kv.mod_revision, event.prev_kv.as_ref());
            ensure!(
                before < revision && (self.through..=header).contains(&revision),
                "revision {revision} came after {}, under a header of {header}",
                self.through
            );
            self.through = revision;

            let is_put = event.r#type == EventType::Put as i32;
            let last = self.keys.insert(key.clone(), is_put.then(|| kv.clone()));
            let is_known = last.is_none_or(|last| last.as_ref() == previous);
            ensure!(
                is_known && (is_put || previous.is_some()),
                "{key:?} has a wrong prev_kv at {revision}"
            );
            let due = previous.map_or((revision, 1), |kv| (kv.create_revision, kv.version + 1));
            let found = (kv.create_revision, kv.version);
            ensure!(
                !is_put || found == due,
                "{key:?} has the create_revision and version {found:?} at {revision}, not {due:?}"
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kv(key: &'static str, create_revision: i64, mod_revision: i64, version: i64) -> KeyValue {
        KeyValue { key: key.into(), create_revision, mod_revision, version, ..KeyValue::default() }
    }

    fn put(kv: KeyValue, prev_kv: Option<KeyValue>) -> Event {
        Event { r#type: EventType::Put.into(), kv: Some(kv), prev_kv }
    }

    /// Judges what follows the creation of `a` at revision 2.
    fn judge(responses: &[(i64, &[Event])]) -> Result<()> {
        let mut revisions = Revisions::after(1);
        revisions.check_next(2, &[put(kv("a", 2, 2, 1), None)]).unwrap();
        responses.iter().try_for_each(|(header, events)| revisions.check_next(*header, events))
    }

    #[test]
    fn a_revision_that_is_split_late_or_ahead_of_its_header_is_rejected() {
        let new = |key, revision| put(kv(key, revision, revision, 1), None);
        judge(&[(3, &[]), (9, &[new("b", 4), new("c", 4)]), (9, &[new("d", 5)])]).unwrap();
        assert!(judge(&[(2, &[new("b", 2)])]).is_err(), "split");
        assert!(judge(&[(5, &[new("b", 5), new("c", 4)])]).is_err(), "out of order");
        assert!(judge(&[(4, &[]), (4, &[new("b", 4)])]).is_err(), "progress was reported early");
        assert!(judge(&[(3, &[new("b", 4)])]).is_err(), "ahead of its header");
    }

    #[test]
    fn an_event_that_does_not_follow_from_the_last_is_rejected() {
        let first = || Some(kv("a", 2, 2, 1));
        let delete = |key, prev_kv| Event {
            r#type: EventType::Delete.into(),
            ..put(kv(key, 0, 3, 0), prev_kv)
        };
        let judge = |events: &[Event]| judge(&[(9, events)]);
        judge(&[put(kv("a", 2, 3, 2), first())]).unwrap();
        judge(&[delete("a", first()), put(kv("a", 4, 4, 1), None)]).unwrap();
        assert!(judge(&[put(kv("a", 3, 3, 1), None)]).is_err(), "no prev_kv");
        assert!(judge(&[put(kv("a", 2, 4, 3), Some(kv("a", 2, 3, 2)))]).is_err(), "a gap");
        assert!(judge(&[put(kv("a", 2, 3, 1), first())]).is_err(), "a wrong version");
        assert!(judge(&[put(kv("a", 3, 3, 2), first())]).is_err(), "a wrong create_revision");
        assert!(judge(&[delete("b", None)]).is_err(), "a delete of nothing");
    }
}
