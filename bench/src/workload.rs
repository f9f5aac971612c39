//! What one operation of each workload does, and what must hold afterwards.

use anyhow::{Context, Result, ensure};
use neap_client::Bytes;
use rand::{Rng, RngCore, rngs::SmallRng};
use rand_distr::Zipf;

use crate::Target;

const SCAN_KEYS: usize = 100;
/// YCSB's constant.
const ZIPF_EXPONENT: f64 = 0.99;
/// A prime, which scatters the popular keys over the keyspace.
const SCATTER: usize = 2_654_435_761;
/// Every value opens with a little-endian `i64`, which starts at 0. The rest is random.
pub(crate) const NUMBER_BYTES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Workload {
    /// Overwrite a random key
    Put,
    /// Read a random key, linearizably
    Get,
    /// Read two random keys and write both, in a serializable transaction
    Transfer,
    /// Read 100 keys in a row
    Scan,
    /// Read one hot key and write it back plus one, in a serializable transaction
    #[value(alias = "hot-counter")]
    Counter,
    /// Half reads and half writes, of Zipfian keys
    YcsbA,
    /// 95% reads and 5% writes, of Zipfian keys
    YcsbB,
    /// Only reads, of Zipfian keys
    YcsbC,
}

/// The keys of one run, under a prefix that no other has.
pub(crate) struct Data {
    prefix: String,
    pub keys: usize,
    pub value_bytes: usize,
    /// Whether the names look random. They still sort as their numbers do.
    pub is_random: bool,
    popular: Zipf<f64>,
}

impl Data {
    pub fn new(keys: usize, value_bytes: usize) -> Result<Self> {
        let prefix = format!("neap-bench/{:08x}/", rand::random::<u32>());
        let popular = Zipf::new(keys as f64, ZIPF_EXPONENT)?;
        Ok(Self { prefix, keys, value_bytes, is_random: false, popular })
    }

    pub fn with_random_names(self) -> Self {
        Self { is_random: true, ..self }
    }

    pub fn key(&self, number: usize) -> Bytes {
        let mut key = Vec::with_capacity(self.prefix.len() + 16);
        key.extend(self.prefix.bytes());
        if self.is_random {
            // Each key has a random place in its own share of the 64-bit numbers.
            let share = u64::MAX / (self.keys as u64 + 1);
            let name =
                number as u64 * share + (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) % share;
            key.extend(
                (0..16).rev().map(|digit| b"0123456789abcdef"[(name >> (4 * digit)) as usize % 16]),
            );
        } else {
            key.extend(
                (0..10).rev().map(|digit| b'0' + (number as u64 / 10_u64.pow(digit) % 10) as u8),
            );
        }
        key.into()
    }

    pub fn value(&self, rng: &mut SmallRng) -> Bytes {
        let mut value = vec![0; self.value_bytes];
        rng.fill_bytes(&mut value[NUMBER_BYTES..]);
        value.into()
    }

    fn check(&self, value: Option<&Bytes>) -> Result<()> {
        ensure!(
            value.is_some_and(|value| value.len() == self.value_bytes),
            "a value is missing or cut"
        );
        Ok(())
    }
}

pub(crate) fn number(value: &[u8]) -> Result<i64> {
    Ok(i64::from_le_bytes(*value.first_chunk().context("a value is cut")?))
}

fn plus(value: &[u8], delta: i64) -> Result<Vec<u8>> {
    Ok([&(number(value)? + delta).to_le_bytes(), &value[NUMBER_BYTES..]].concat())
}

impl Workload {
    /// Does one operation, and returns how many conflicts it met on the way.
    pub(crate) async fn operate(
        self,
        target: &impl Target,
        data: &Data,
        rng: &mut SmallRng,
    ) -> Result<u64> {
        let any = rng.random_range(..data.keys);
        let mut popular = || rng.sample(data.popular) as usize % data.keys * SCATTER % data.keys;
        let (key, writes_in_100) = match self {
            Self::Put => (any, 100),
            Self::Get => (any, 0),
            Self::YcsbA => (popular(), 50),
            Self::YcsbB => (popular(), 5),
            Self::YcsbC => (popular(), 0),
            Self::Transfer => {
                let keys = [any, (any + rng.random_range(1..data.keys)) % data.keys]
                    .map(|key| data.key(key));
                return target
                    .update(&keys, |position, value| plus(value, [-1, 1][position]))
                    .await;
            }
            Self::Counter => return target.update(&[data.key(0)], |_, value| plus(value, 1)).await,
            Self::Scan => {
                let wanted = SCAN_KEYS.min(data.keys);
                let start = any.min(data.keys - wanted);
                let values =
                    target.scan(&data.key(start), &data.key(start + wanted), wanted).await?;
                ensure!(values.len() == wanted, "a scan gave {} of {wanted} keys", values.len());
                return data.check(values.last()).map(|()| 0);
            }
        };
        match rng.random_range(0..100) < writes_in_100 {
            true => target.put(&data.key(key), &data.value(rng)).await?,
            false => data.check(target.get(&data.key(key)).await?.as_ref())?,
        }
        Ok(0)
    }

    /// Checks the sum of all the values' numbers. An operation that failed may have applied.
    pub(crate) fn check_sum(self, sum: i64, done: u64, failed: u64) -> Result<()> {
        let allowed =
            if self == Self::Counter { done as i64..=(done + failed) as i64 } else { 0..=0 };
        ensure!(
            allowed.contains(&sum),
            "the values add up to {sum}, and should to {}",
            allowed.start()
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_increment_and_made_money_are_rejected() {
        Workload::Counter.check_sum(11, 10, 1).unwrap();
        assert!(Workload::Counter.check_sum(9, 10, 1).is_err());
        assert!(Workload::Transfer.check_sum(1, 10, 1).is_err());
    }

    #[test]
    fn keys_sort_as_their_numbers_do() {
        let data = Data::new(2, 8).unwrap();
        assert!(
            [0, 9, 10, 999, 4_000_000_000]
                .map(|number| data.key(number))
                .is_sorted_by(|a, b| a < b)
        );
        let data = Data::new(1000, 8).unwrap().with_random_names();
        assert!((0..=1000).map(|number| data.key(number)).is_sorted_by(|a, b| a < b));
    }
}
