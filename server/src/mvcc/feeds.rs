//! Feeds as replicated state: named positions in the history, which the watermark does not pass.
//!
//! ```text
//! commits of the feed's range        a         b              c
//! timestamps             ------------+---------+----+---------+--------->
//!                                                   ^ the position: a and b are acknowledged, and c waits
//! ```
//!
//! An [ack](Ack) is part of a commit, and moves the position up to a commit that a consumer has processed. It fails if the
//! position is there already. So of all the transactions that process one commit, exactly one takes effect.
//!
//! Once a second the leader has the feeds [tended](TendFeeds). A position with no commit waiting then moves up to the
//! present, so a feed of a quiet range holds nothing back and never expires, even with no consumer.
//!
//! Invariant: the position of a feed that has not expired is at or above the watermark.
//!
//! The table of feeds is also kept in memory. A second table has the position before each recent ack, since a backup
//! needs the positions as of its own timestamp.

use std::{collections::BTreeMap, io, ops::ControlFlow, sync::Arc};

use neap_proto::{
    Error, ErrorKind, Result, Timestamp, limits, text,
    v1::{
        Feed, Mutation,
        feed::Expiry,
        mutation::{Ack, Kind},
    },
};
use prost::Message;

use super::{
    Place, Store,
    apply::Applier,
    state::{Reader, Table, split_number, time_key},
    well_formed::unknown,
    writer::Writer,
};
use crate::{
    pb::{ChangeFeed, TendFeeds, change_feed::Change},
    storage::{
        btree::{Access, Entry},
        damage::decode,
    },
};

const QUIET_SEARCH_CHANGES: usize = 10_000;

/// The feeds, by name. A clone shares them.
#[derive(Clone, Default)]
pub(crate) struct Feeds(Arc<Vec<Arc<Feed>>>);

impl Feeds {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Those that have not expired.
    pub fn live(&self) -> impl Iterator<Item = &Feed> {
        self.iter().filter(|feed| feed.expiry() == Expiry::None)
    }

    /// What the watermark must not pass.
    pub fn oldest_position(&self) -> Timestamp {
        self.live().map(|feed| feed.position.into()).min().unwrap_or(Timestamp::MAX)
    }

    fn iter(&self) -> impl Iterator<Item = &Feed> {
        self.0.iter().map(|feed| &**feed)
    }

    fn search(&self, name: &str) -> Result<usize, usize> {
        self.0.binary_search_by(|feed| feed.name.as_str().cmp(name))
    }

    fn get(&self, name: &str) -> Option<&Feed> {
        self.search(name).ok().map(|index| &*self.0[index])
    }
}

fn lag_ms(feed: &Feed, now: u64) -> u64 {
    Timestamp::from(now.saturating_sub(feed.position)).unix_ms()
}

impl Store {
    pub fn feeds(&self) -> Feeds {
        self.published.read().feeds.clone()
    }

    /// Every feed, with its lag.
    pub fn list_feeds(&self) -> Vec<Feed> {
        let state = self.state();
        let with_lag =
            |feed: &Feed| Feed { lag_ms: lag_ms(feed, state.meta.applied), ..feed.clone() };
        state.feeds.iter().map(with_lag).collect()
    }

    /// The feeds as a backup at `snapshot` holds them. A backup has no history, so a feed that had a commit waiting
    /// then has expired in it.
    pub fn feeds_for_backup(&self, snapshot: Timestamp) -> Result<Vec<Feed>> {
        self.read(&self.state(), snapshot, Access::Disk, |reader| {
            let (earlier, mut feeds) = (reader.positions_at(snapshot)?, Vec::new());
            for feed in reader.state.feeds.iter().filter(|feed| feed.created <= snapshot.get()) {
                // A position that has moved past the snapshot by itself had no commit before it.
                let position = earlier.get(feed.name.as_bytes()).unwrap_or(&feed.position);
                let mut feed = Feed { position: snapshot.get().min(*position), ..feed.clone() };
                if feed.expiry() == Expiry::None && reader.had_commit_waiting(&feed, snapshot)? {
                    feed.set_expiry(Expiry::Restore);
                }
                feeds.push(feed);
            }
            Ok(feeds)
        })
    }
}

impl Reader<'_> {
    pub(super) fn feeds(self) -> io::Result<Feeds> {
        let (mut entries, mut feeds) = (self.range(Table::Feeds, &[], &[]), Vec::new());
        while let Some(entry) = entries.next()? {
            feeds.push(Arc::new(decode(entry.value)?));
        }
        Ok(Feeds(Arc::new(feeds)))
    }

    /// Whether the feed's range has been written since its position, which is at or above the watermark.
    fn has_commit_waiting(self, feed: &Feed) -> io::Result<bool> {
        let spans = [feed.key_range()].into_iter().collect();
        Ok(self.first_written(&spans, feed.position.into())?.is_some())
    }

    /// Likewise, up to `snapshot`. If the history that would tell is gone, it may have been.
    fn had_commit_waiting(self, feed: &Feed, snapshot: Timestamp) -> io::Result<bool> {
        if feed.position >= snapshot.get() {
            return Ok(false);
        }
        if feed.position < self.state.meta.watermark {
            return Ok(true);
        }
        let range = feed.key_range();
        let found = self.changes_from(Place::after(feed.position.into()), |_, change| {
            match change.timestamp <= snapshot.get() {
                true if !range.contains(change.key) => ControlFlow::Continue(()),
                is_waiting => ControlFlow::Break(is_waiting),
            }
        });
        Ok(found?.unwrap_or(false))
    }

    /// A timestamp up to which the feed has no commit waiting. It looks only a little way into the history.
    fn quiet_until(self, feed: &Feed) -> io::Result<u64> {
        let (range, mut left, mut first) = (feed.key_range(), QUIET_SEARCH_CHANGES, None);
        let end = self.changes_from(Place::after(feed.position.into()), |_, change| {
            left = left.saturating_sub(1);
            // It passes at least one commit, however large, or it could not go on.
            let is_far = left == 0 && first.is_some_and(|first| first < change.timestamp);
            first.get_or_insert(change.timestamp);
            match is_far || range.contains(change.key) {
                true => ControlFlow::Break(change.timestamp - 1),
                false => ControlFlow::Continue(()),
            }
        });
        Ok(end?.unwrap_or(feed.position))
    }

    /// For each feed that has been acknowledged since `snapshot`, its position before the first of those acks.
    fn positions_at(self, snapshot: Timestamp) -> io::Result<BTreeMap<Vec<u8>, u64>> {
        let (start, mut positions) = (time_key(snapshot.next().get(), 0), BTreeMap::new());
        let mut acks = self.range(Table::Acks, &start, &[]);
        while let Some(ack) = acks.next()? {
            let (before, name) = split_number(ack.value)?;
            positions.entry(name.to_vec()).or_insert(before);
        }
        Ok(positions)
    }
}

impl Writer {
    fn put_feed(&mut self, feed: Feed) -> io::Result<()> {
        let (key, value) = (feed.name.as_bytes(), feed.encode_to_vec());
        self.add_to_digest(&[key], &[feed.position, feed.expiry as u64]);
        self.insert(Table::Feeds, Entry { key, stamp: 0, value: &value })?;
        let place = self.state.feeds.search(&feed.name);
        let feeds = Arc::make_mut(&mut self.state.feeds.0);
        match place {
            Ok(index) => feeds[index] = Arc::new(feed),
            Err(index) => feeds.insert(index, Arc::new(feed)),
        }
        Ok(())
    }

    fn remove_feed(&mut self, name: &str) -> io::Result<()> {
        Arc::make_mut(&mut self.state.feeds.0).retain(|feed| feed.name != name);
        self.remove(Table::Feeds, name.as_bytes())
    }

    /// Has `change` rewrite each feed that has not expired.
    fn rewrite_live_feeds(&mut self, change: impl Fn(&mut Feed)) -> io::Result<()> {
        self.state.feeds.clone().live().try_for_each(|feed| {
            let mut feed = feed.clone();
            change(&mut feed);
            self.put_feed(feed)
        })
    }
}

/// The new position of each feed that a commit acknowledges.
pub(super) struct Acked<'a>(BTreeMap<&'a str, u64>);

impl Applier<'_> {
    pub(super) fn change_feed(&mut self, request: &ChangeFeed) -> io::Result<Result<Timestamp>> {
        if let Err(refusal) = self.check_writable(request.token.into()) {
            return Ok(Err(refusal));
        }
        match &request.change {
            Some(Change::Create(wanted)) => self.create_feed(wanted),
            Some(Change::Delete(name)) if self.writer.state.feeds.get(name).is_none() => {
                Ok(Err(Feed::missing(name)))
            }
            Some(Change::Delete(name)) => {
                self.writer.remove_feed(name)?;
                Ok(Ok(self.meta().tick().into()))
            }
            None => Ok(Err(unknown("feed change"))),
        }
    }

    fn create_feed(&mut self, wanted: &Feed) -> io::Result<Result<Timestamp>> {
        let (feeds, name) = (self.writer.state.feeds.clone(), &wanted.name);
        let mut feed = match feeds.get(name) {
            Some(old) if old.key_range() != wanted.key_range() => {
                let message = format!("there is a feed named {name} already, with another range");
                return Ok(Err(Error::invalid(message).with_feed(name)));
            }
            Some(old) => old.clone(),
            None if feeds.0.len() >= limits::FEEDS => return Ok(Err(too_many())),
            None => {
                let (created, range) = (self.meta().tick(), Some(wanted.key_range()));
                let keep_ms = limits::FEED_KEEP.as_millis() as u64;
                Feed {
                    name: name.clone(),
                    range,
                    keep_ms,
                    created,
                    position: created,
                    ..Feed::default()
                }
            }
        };
        if let Err(expired) = feed.check_live() {
            return Ok(Err(expired));
        }
        if wanted.keep_ms != 0 {
            feed.keep_ms = wanted.keep_ms;
        }
        let created = feed.created.into();
        self.writer.put_feed(feed).map(|()| Ok(created))
    }

    /// Where the acks among `mutations` would move their feeds, or why the commit must fail.
    pub(super) fn check_acks<'a>(&self, mutations: &'a [Mutation]) -> Result<Acked<'a>> {
        let (state, mut positions) = (&self.writer.state, BTreeMap::new());
        for mutation in mutations {
            let Some(Kind::Ack(ack)) = &mutation.kind else { continue };
            let feed = state.feeds.get(&ack.feed);
            let feed = feed.filter(|feed| [0, feed.created].contains(&ack.created));
            let feed = feed.ok_or_else(|| Feed::missing(&ack.feed))?;
            feed.check_live()?;
            let position = positions.entry(ack.feed.as_str()).or_insert(feed.position);
            check_ack(ack, feed.position, *position, state.meta.applied)?;
            *position = ack.timestamp;
        }
        Ok(Acked(positions))
    }

    /// Moves the feeds, as part of the commit at `timestamp`.
    pub(super) fn acknowledge(&mut self, acked: Acked, timestamp: Timestamp) -> io::Result<()> {
        for (place, (name, position)) in (0..).zip(acked.0) {
            let feed = self.writer.state.feeds.get(name).expect("the ack was checked").clone();
            let key = time_key(timestamp.get(), place);
            let value = [&feed.position.to_be_bytes(), name.as_bytes()].concat();
            self.writer.insert(Table::Acks, Entry { key: &key, stamp: 0, value: &value })?;
            self.writer.put_feed(Feed { position, ..feed })?;
        }
        Ok(())
    }

    pub(super) fn tend_feeds(&mut self, order: &TendFeeds) -> io::Result<()> {
        let (feeds, now) = (self.writer.state.feeds.clone(), self.meta().applied);
        if !self.meta().restoring.is_empty() {
            return Ok(());
        }
        let mut holders = Vec::new();
        for feed in feeds.live() {
            if !self.reader().has_commit_waiting(feed)? {
                self.writer.put_feed(Feed { position: now, ..feed.clone() })?;
            } else if feed.position < order.history_start {
                holders.push(feed);
            }
        }
        let oldest = holders.iter().map(|feed| feed.position).min();
        for feed in holders {
            let is_evicted = order.is_short_of_space && Some(feed.position) == oldest;
            let mut feed = feed.clone();
            if lag_ms(&feed, now) > feed.keep_ms {
                // After an outage, the commit that waits may be much newer than the position.
                match self.reader().quiet_until(&feed)? {
                    quiet if quiet > feed.position => feed.position = quiet,
                    _ => feed.set_expiry(Expiry::Keep),
                }
            } else if is_evicted {
                feed.set_expiry(Expiry::Disk);
            } else {
                continue;
            }
            self.writer.put_feed(feed)?;
        }
        Ok(())
    }

    /// For the start of a restore. No watch delivers the keys that it loads, so the feeds that are here would miss them.
    pub(super) fn expire_feeds_for_restore(&mut self) -> io::Result<()> {
        self.writer.rewrite_live_feeds(|feed| feed.set_expiry(Expiry::Restore))
    }

    /// Adds the feeds of a backup, each in place of any that has its name.
    pub(super) fn load_feeds(&mut self, feeds: &[Feed]) -> io::Result<Result<()>> {
        let present = &self.writer.state.feeds;
        let added = feeds.iter().filter(|feed| present.get(&feed.name).is_none()).count();
        if present.0.len() + added > limits::FEEDS {
            return Ok(Err(too_many()));
        }
        feeds.iter().try_for_each(|feed| self.writer.put_feed(feed.clone())).map(Ok)
    }

    /// For the end of a restore: the feeds that it has loaded go on from there.
    pub(super) fn resume_loaded_feeds(&mut self) -> io::Result<()> {
        let position = self.meta().applied;
        self.writer.rewrite_live_feeds(|feed| feed.position = position)
    }

    /// For a restore that is aborted.
    pub(super) fn remove_all_feeds(&mut self) -> io::Result<()> {
        self.writer
            .state
            .feeds
            .clone()
            .iter()
            .try_for_each(|feed| self.writer.remove_feed(&feed.name))
    }
}

/// The feed is at `stored`, and the acks before this one in its commit would move it to `position`.
fn check_ack(ack: &Ack, stored: u64, position: u64, now: u64) -> Result<()> {
    let shown = |timestamp: u64| text::print_timestamp(timestamp.into());
    let (kind, why) = match ack.timestamp {
        at if at <= stored => (ErrorKind::Conflict, "it has been acknowledged already".into()),
        at if at <= position => (ErrorKind::Invalid, "the acks of one commit must rise".into()),
        at if at > now => (ErrorKind::Invalid, "that is ahead of the cluster's history".into()),
        _ if position < ack.after => (
            ErrorKind::Invalid,
            format!("the commit at {} must be acknowledged first", shown(ack.after)),
        ),
        _ => return Ok(()),
    };
    let (feed, at) = (&ack.feed, shown(ack.timestamp));
    let message = format!("cannot acknowledge the commit at {at} in feed {feed}: {why}");
    Err(Error::new(kind, message).with_feed(feed).with_timestamp(stored.into()))
}

fn too_many() -> Error {
    Error::limit(format!("the cluster is at its limit of {} feeds", limits::FEEDS))
}
