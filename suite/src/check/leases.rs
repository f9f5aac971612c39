//! A lease lasts for its TTL from when each acknowledged renewal was sent, and once it has ended it stays ended. Its
//! keys end with it, so news of a key counts as news of the lease.

use std::{ops::Range, time::Duration};

use anyhow::{Result, ensure};

/// What the holder of one lease was told, each with the time from the request to the answer.
#[derive(Clone, Debug)]
pub struct Life {
    pub lease: i64,
    pub heard: Vec<(Range<Duration>, News)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum News {
    /// A grant or a renewal was acknowledged.
    Renewed,
    Alive,
    Gone,
    /// The holder has asked for the end, which may come at any time from now on.
    GivenUp,
}

pub fn check(lives: &[Life], ttl: Duration) -> Result<()> {
    let mut has_lapsed = false;
    for life in lives {
        let times = |wanted| life.heard.iter().filter(move |(_, news)| *news == wanted);
        let Some(gone) = times(News::Gone).map(|(time, _)| time.end).min() else { continue };
        let mut living = times(News::Renewed).chain(times(News::Alive));
        ensure!(living.all(|(time, _)| time.start < gone), "a lease came back: {life:?}");
        if times(News::GivenUp).all(|(time, _)| time.start >= gone) {
            let lasted = times(News::Renewed).all(|(time, _)| time.start + ttl <= gone);
            ensure!(lasted, "a lease lapsed within its TTL of a renewal: {life:?}");
            has_lapsed = true;
        }
    }
    ensure!(has_lapsed, "no lease was seen to lapse");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::{News::*, *};

    /// Each call takes a second, and the TTL is ten.
    fn judge(heard: &[(u64, News)]) -> Result<()> {
        let life = |heard: &[(u64, News)]| {
            let time = |at| Duration::from_secs(at)..Duration::from_secs(at + 1);
            Life { lease: 7, heard: heard.iter().map(|&(at, news)| (time(at), news)).collect() }
        };
        check(&[life(&[(0, Renewed), (9, Gone)]), life(heard)], Duration::from_secs(10))
    }

    #[test]
    fn an_early_lapse_and_a_lease_that_comes_back_are_rejected() {
        judge(&[(0, Renewed), (12, Renewed), (20, Alive), (21, Gone)]).unwrap();
        judge(&[(0, Renewed), (2, GivenUp), (2, Gone)]).unwrap();
        assert!(judge(&[(0, Renewed), (8, Gone)]).is_err(), "early");
        assert!(judge(&[(0, Renewed), (12, Renewed), (14, Gone)]).is_err(), "a lost renewal");
        assert!(judge(&[(0, Renewed), (2, Gone), (4, GivenUp)]).is_err(), "given up too late");
        assert!(judge(&[(0, Renewed), (12, Gone), (14, Alive)]).is_err(), "a key left behind");
        assert!(judge(&[(0, GivenUp), (0, Gone), (2, Renewed)]).is_err(), "renewed once revoked");
        assert!(check(&[], Duration::ZERO).is_err(), "idle");
    }
}
