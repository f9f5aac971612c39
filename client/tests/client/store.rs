//! What the mock nodes share: a versioned map with request ids and validation, and no replication.

use std::{
    collections::{BTreeMap, HashMap},
    time::{SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use neap_proto::{
    Error, ErrorKind, KeyRange, RequestId, Result, Timestamp, limits,
    v1::{Entry, ReadSet, WriteRequest, mutation::Kind},
};

#[derive(Default)]
pub struct Store {
    /// How far cluster time is ahead of this machine's clock.
    pub clock_offset_ms: i64,
    pub watermark: u64,
    /// The timestamp of the last commit, which is also how many there have been.
    pub applied: u64,
    versions: BTreeMap<Bytes, Vec<(u64, Option<Bytes>)>>,
    outcomes: HashMap<String, Result<u64>>,
}

impl Store {
    pub fn cluster_time(&self) -> Timestamp {
        let local_ms = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64;
        Timestamp::from_unix_ms((local_ms + self.clock_offset_ms) as u64)
    }

    pub fn snapshot(&self, at: Option<u64>) -> Result<u64> {
        match at.unwrap_or(self.applied) {
            at if at < self.watermark => {
                Err(Error::below_watermark(at.into(), self.watermark.into()))
            }
            at if at > self.applied => Err(Error::invalid("that time is yet to come")),
            at => Ok(at),
        }
    }

    pub fn entries(&self, range: &KeyRange, at: u64) -> Vec<Entry> {
        let entries =
            self.versions.range::<[u8], _>(range.bounds()).filter_map(|(key, versions)| {
                let (version, value) = versions.iter().rfind(|(version, _)| *version <= at)?;
                Some(Entry {
                    key: key.clone(),
                    value: value.clone()?,
                    version: *version,
                    ..Entry::default()
                })
            });
        entries.collect()
    }

    pub fn write(&mut self, request: WriteRequest) -> Result<u64> {
        let id = request.request_id.clone();
        if let Some(outcome) = self.outcomes.get(&id) {
            return outcome.clone();
        }
        let (made, now) = (id.parse::<RequestId>()?.time(), self.cluster_time());
        if made < now.saturating_sub(limits::REQUEST_ID_AGE)
            || made > now.saturating_add(limits::REQUEST_ID_LEAD)
        {
            return Err(Error::new(ErrorKind::StaleRequestId, "stale id").with_timestamp(now));
        }
        let outcome = self.apply(request);
        self.outcomes.insert(id, outcome.clone());
        outcome
    }

    pub fn resolve(&mut self, id: String) -> Option<u64> {
        self.outcomes.entry(id).or_insert(Err(Error::expired("resolved"))).clone().ok()
    }

    fn apply(&mut self, request: WriteRequest) -> Result<u64> {
        let mut writes = Vec::new();
        for mutation in request.mutations {
            match mutation.kind.unwrap() {
                Kind::Put(put) => writes.push((put.key, Some(put.value))),
                Kind::Delete(key) => writes.push((key, None)),
                Kind::DeleteRange(range) => writes
                    .extend(self.entries(&range, self.applied).into_iter().map(|e| (e.key, None))),
                _ => return Err(Error::internal("the mock only puts and deletes")),
            }
        }
        if let Some(ReadSet { snapshot, keys, mut ranges }) = request.reads {
            self.snapshot(Some(snapshot))?;
            ranges.extend(keys.iter().chain(writes.iter().map(|(key, _)| key)).map(KeyRange::key));
            for (key, versions) in
                ranges.iter().flat_map(|r| self.versions.range::<[u8], _>(r.bounds()))
            {
                let newest = versions.last().unwrap().0;
                if newest > snapshot {
                    return Err(Error::conflict(key, newest.into()));
                }
            }
        }
        self.applied += 1;
        for (key, value) in writes {
            self.versions.entry(key).or_default().push((self.applied, value));
        }
        Ok(self.applied)
    }
}
