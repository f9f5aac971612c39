//! What nodes and clients both ask of a feed: its range, and the error if it cannot be used.

use std::time::Duration;

use crate::{
    Error, KeyRange, Result, text,
    v1::{Feed, feed::Expiry},
};

#[doc(hidden)]
impl Feed {
    /// Its range. On the wire, none means every key.
    pub fn key_range(&self) -> KeyRange {
        self.range.clone().unwrap_or_default()
    }

    pub fn missing(name: &str) -> Error {
        Error::expired(format!("there is no feed named {name}: it was deleted, or never created"))
            .with_feed(name)
    }

    /// Fails, with the cause and the remedy, if the feed has expired.
    pub fn check_live(&self) -> Result<()> {
        let cause = match self.expiry() {
            Expiry::None => return Ok(()),
            Expiry::Keep => {
                let keep = text::print_duration(Duration::from_millis(self.keep_ms));
                format!("it lagged by more than {keep}")
            }
            Expiry::Disk => "it held back collection while a disk was nearly full".into(),
            Expiry::Restore => "a restore replaced the history that it had yet to deliver".into(),
        };
        let (name, position) = (&self.name, text::print_timestamp(self.position.into()));
        let error = Error::expired(format!(
            "feed {name} has expired: {cause}. Its consumer has missed the commits after {position}. \
             Delete the feed, create it again, and catch up by a scan"
        ));
        Err(error.with_feed(name).with_timestamp(self.position.into()))
    }

    /// Why it has expired, in a word; `None` if it has not.
    pub fn expiry_name(&self) -> Option<&'static str> {
        match self.expiry() {
            Expiry::None => None,
            Expiry::Keep => Some("keep"),
            Expiry::Disk => Some("disk"),
            Expiry::Restore => Some("restore"),
        }
    }
}
