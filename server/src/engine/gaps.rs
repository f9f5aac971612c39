//! Remembers stretches of keys that are empty but slow to cross, and has cursors jump them.
//!
//! A log-structured engine keeps a marker for each removed key until a compaction happens to reach it, and
//! a cursor steps over every one. So the first cursor to be slow over an empty stretch notes it as a *gap*.
//!
//! Invariant: a confirmed gap holds no record. A write cuts back the gaps that it falls in before it shows,
//! and a gap is confirmed only by a reading that began after writes had started to cut it.

use std::{
    io,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::{Cursor, Engine, WriteBatch};

const GAPS: usize = 32;
/// About a thousand markers.
pub(super) const SLOW: Duration = Duration::from_micros(300);

pub(super) struct Gaps<E> {
    engine: E,
    slow: Duration,
    /// Oldest first.
    gaps: RwLock<Vec<Gap>>,
    /// Locked for the whole of a write.
    writing: Mutex<()>,
    /// Locked while a gap is being confirmed.
    confirming: Mutex<()>,
}

#[derive(Clone)]
struct Gap {
    start: Vec<u8>,
    end: Vec<u8>,
    confirmed: bool,
}

impl<E: Engine> Gaps<E> {
    /// A step that takes `slow` may have crossed a gap.
    pub fn new(engine: E, slow: Duration) -> Self {
        Self {
            engine,
            slow,
            gaps: RwLock::default(),
            writing: Mutex::default(),
            confirming: Mutex::default(),
        }
    }

    /// Reads the stretch again, and keeps it if it is still empty and slow.
    fn consider(&self, start: &[u8], end: &[u8]) -> io::Result<()> {
        let (Some(_confirming), Some(writing)) =
            (self.confirming.try_lock(), self.writing.try_lock())
        else {
            return Ok(());
        };
        self.gaps.write().push(Gap { start: start.into(), end: end.into(), confirmed: false });
        drop(writing);
        let began = Instant::now();
        let empty = self.engine.range(start, end, false).next().map(|record| record.is_none());
        let mut gaps = self.gaps.write();
        let mut new = gaps.pop().expect("only this adds or removes a gap");
        if matches!(empty, Ok(true)) && began.elapsed() >= self.slow {
            gaps.retain(|old| {
                let touches = old.start <= new.end && new.start <= old.end;
                if touches {
                    (new.start, new.end) =
                        ((&new.start).min(&old.start).clone(), (&new.end).max(&old.end).clone());
                }
                !touches && old.start < old.end
            });
            if gaps.len() == GAPS {
                gaps.remove(0);
            }
            gaps.push(Gap { confirmed: true, ..new });
        }
        empty.map(drop)
    }
}

impl<E: Engine> Engine for Gaps<E> {
    fn range(&self, start: &[u8], end: &[u8], reverse: bool) -> Box<dyn Cursor + '_> {
        let gaps = self.gaps.read();
        let mut inside: Vec<_> = gaps
            .iter()
            .filter(|gap| gap.confirmed && *gap.start < *end && *start < *gap.end)
            .collect();
        inside.sort_by_key(|gap| &gap.start);
        let (mut stretches, mut from) = (Vec::new(), start);
        for gap in inside {
            stretches.push((from.to_vec(), gap.start.clone()));
            from = from.max(&gap.end);
        }
        stretches.push((from.into(), end.into()));
        stretches.retain(|(start, end)| start < end);
        if !reverse {
            stretches.reverse();
        }
        Box::new(Jumping { gaps: self, stretches, reverse, cursor: None })
    }

    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        self.engine.get(key)
    }

    fn write(&self, batch: WriteBatch) -> io::Result<()> {
        let _writing = self.writing.lock();
        for gap in self.gaps.write().iter_mut() {
            for (key, _) in batch.iter().filter(|(_, value)| value.is_some()) {
                if gap.start <= *key && *key < gap.end {
                    gap.end.clone_from(key);
                }
            }
        }
        self.engine.write(batch)
    }

    fn flush(&self) -> io::Result<()> {
        self.engine.flush()
    }

    fn reserve(&self, bytes: u64) -> io::Result<()> {
        self.engine.reserve(bytes)
    }
}

struct Jumping<'a, E> {
    gaps: &'a Gaps<E>,
    /// What is unread between the gaps. The last is the one that `cursor` is in.
    stretches: Vec<(Vec<u8>, Vec<u8>)>,
    reverse: bool,
    cursor: Option<Box<dyn Cursor + 'a>>,
}

impl<E: Engine> Cursor for Jumping<'_, E> {
    fn advance(&mut self) -> io::Result<()> {
        while let Some((start, end)) = self.stretches.last_mut() {
            let began = Instant::now();
            let cursor =
                self.cursor.get_or_insert_with(|| self.gaps.engine.range(start, end, self.reverse));
            let found = cursor.next()?.map(|(key, _)| key);
            if began.elapsed() >= self.gaps.slow {
                match (found, self.reverse) {
                    (Some(key), true) => self.gaps.consider(&[key, &[0]].concat(), end)?,
                    (key, _) => self.gaps.consider(start, key.unwrap_or(end))?,
                }
            }
            match found {
                Some(key) if self.reverse => key.clone_into(end),
                Some(key) => {
                    key.clone_into(start);
                    start.push(0);
                }
                None => {
                    (self.cursor, _) = (None, self.stretches.pop());
                    continue;
                }
            }
            break;
        }
        Ok(())
    }

    fn current(&self) -> Option<(&[u8], &[u8])> {
        self.cursor.as_ref()?.current()
    }
}
