//! `If-Match` and `If-None-Match`, as RFC 9110 has them. A key's entity tag is its version.

use bytes::Bytes;
use neap_proto::{Error, Result, text, v1};

use super::{exchange::Exchange, failure::Failure};

/// No key has this version, so a write that requires it fails, unless it is a copy of one that has applied.
pub(super) const NO_VERSION: u64 = u64::MAX;

/// The versions that a header names. Tags that no key can have are left out.
#[derive(Debug, PartialEq)]
pub(super) enum Tags {
    Any,
    Versions(Vec<u64>),
}

impl Tags {
    /// A weak tag can match only in `If-None-Match`. A bare version is taken too, as shells often drop the quotes.
    fn parse(name: &str, list: &str, takes_weak: bool) -> Result<Self> {
        if list.trim() == "*" {
            return Ok(Self::Any);
        }
        let malformed = || {
            let list = text::quote(list.as_bytes());
            Error::invalid(format!("{name} takes *, or versions as an ETag gives them; not {list}"))
        };
        let (mut versions, mut rest) = (Vec::new(), list.trim_start_matches([',', ' ', '\t']));
        loop {
            let (is_weak, tagged) =
                rest.strip_prefix("W/").map_or((false, rest), |tagged| (true, tagged));
            let (tag, after) = match tagged.strip_prefix('"') {
                Some(quoted) => quoted.split_once('"'),
                None => Some(tagged.split_once(',').unwrap_or((tagged, ""))).filter(|(bare, _)| {
                    bare.trim().parse::<u64>().is_ok_and(|version| version != 0)
                }),
            }
            .ok_or_else(malformed)?;
            let version = tag.trim().parse::<u64>().ok().filter(|&version| version != 0);
            versions.extend(version.filter(|_| takes_weak || !is_weak));
            rest = after.trim_start_matches([',', ' ', '\t']);
            if rest.is_empty() {
                return Ok(Self::Versions(versions));
            }
        }
    }

    /// Whether they match a key that is present.
    pub fn has(&self, version: u64) -> bool {
        match self {
            Self::Any => true,
            Self::Versions(versions) => versions.contains(&version),
        }
    }
}

impl Exchange<'_> {
    pub fn if_match(&self) -> Result<Option<Tags>> {
        self.header("if-match").map(|list| Tags::parse("If-Match", &list, false)).transpose()
    }

    pub fn if_none_match(&self) -> Result<Option<Tags>> {
        self.header("if-none-match")
            .map(|list| Tags::parse("If-None-Match", &list, true))
            .transpose()
    }

    /// The condition under which a write of `key` meets the request's preconditions.
    pub async fn condition(&self, key: &Bytes) -> Result<Option<v1::Condition>, Failure> {
        let require = |version, created| Some(v1::Condition { key: key.clone(), version, created });
        let (wanted, unwanted) = match (self.if_match()?, self.if_none_match()?) {
            (None, None) => return Ok(None),
            (None, Some(Tags::Any)) => return Ok(require(0, 0)),
            (Some(Tags::Versions(versions)), None) if versions.len() <= 1 => {
                return Ok(require(versions.first().copied().unwrap_or(NO_VERSION), 0));
            }
            // A write in a transaction is refused with any condition.
            _ if self.query.bytes("txn").is_some() => return Ok(require(NO_VERSION, 0)),
            tags => tags,
        };
        // A commit takes one version for each key, so the rest are decided by a read. Versions only rise, so a key that
        // has none of the listed ones now will never have one.
        let now = self.call(v1::GetRequest { key: key.clone(), ..Default::default() }).await?;
        let matches = |tags: &Tags| now.value.is_some() && tags.has(now.version);
        Ok(match wanted {
            _ if unwanted.as_ref().is_some_and(matches) => require(NO_VERSION, 0),
            None => None,
            Some(tags) if !matches(&tags) => require(NO_VERSION, 0),
            Some(Tags::Any) => require(NO_VERSION, now.created),
            Some(Tags::Versions(_)) => require(now.version, 0),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_keeps_the_tags_that_can_match() {
        let parse = |list, takes_weak| Tags::parse("If-Match", list, takes_weak).ok();
        let list = r#""1", W/"2",, "x,y", 3 ,"0""#;
        assert_eq!(parse(list, false), Some(Tags::Versions(vec![1, 3])));
        assert_eq!(parse(list, true), Some(Tags::Versions(vec![1, 2, 3])));
        assert_eq!(
            ["", "x", "\"1", "*, \"1\""].map(|list| parse(list, false)),
            [None, None, None, None]
        );
    }
}
