//! The holders of a lock write one after another, in the order of their fences.

use anyhow::{Result, ensure};
use neap_client::Timestamp;

/// The first and the last of the fenced writes that were accepted from one holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tenure {
    pub fence: Timestamp,
    pub first: Timestamp,
    pub last: Timestamp,
}

pub fn check(mut tenures: Vec<Tenure>) -> Result<()> {
    ensure!(!tenures.is_empty(), "no lock holder has written");
    tenures.sort();
    for (former, next) in tenures.iter().zip(&tenures[1..]) {
        ensure!(former.last < next.first, "a former holder wrote: {former:?}, then {next:?}");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_after_the_next_holder_has_begun_is_rejected() {
        let tenure = |fence: u64, first: u64, last: u64| Tenure {
            fence: fence.into(),
            first: first.into(),
            last: last.into(),
        };
        check(vec![tenure(2, 6, 7), tenure(1, 3, 5)]).unwrap();
        assert!(check(vec![tenure(1, 3, 7), tenure(2, 6, 8)]).is_err(), "overlapping");
        assert!(check(vec![tenure(1, 6, 7), tenure(2, 3, 5)]).is_err(), "out of order");
        assert!(check(Vec::new()).is_err(), "idle");
    }
}
