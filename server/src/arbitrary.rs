//! Inputs for the tests of decoders. The seed is fixed, so every run tries the same ones.

use proptest::{collection::vec, prelude::*, sample::Index, test_runner::RngSeed};

/// The largest varint. As a length, it would abort a decoder that allocated before it checked.
const HUGE_LENGTH: [u8; 9] = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f];

pub(crate) fn seeded(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(1);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

/// Short runs of bytes, rich in the ones that escape, terminate and tag.
pub(crate) fn bytes() -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![any::<u8>(), 0..3_u8, Just(0xff)], 0..40)
}

/// A change to valid bytes, which takes a decoder much further than noise does.
#[derive(Clone, Debug)]
pub(crate) enum Damage {
    Flip(Index, u8),
    Cut(Index),
    Insert(Index, Vec<u8>),
    Replace(Vec<u8>),
}

pub(crate) fn damage() -> impl Strategy<Value = Damage> {
    prop_oneof![
        4 => (any::<Index>(), 0..8_u8).prop_map(|(at, bit)| Damage::Flip(at, bit)),
        1 => any::<Index>().prop_map(Damage::Cut),
        1 => (any::<Index>(), bytes()).prop_map(|(at, noise)| Damage::Insert(at, noise)),
        1 => any::<Index>().prop_map(|at| Damage::Insert(at, HUGE_LENGTH.into())),
        1 => bytes().prop_map(Damage::Replace),
    ]
}

impl Damage {
    /// `valid` must not be empty.
    pub fn to(&self, mut valid: Vec<u8>) -> Vec<u8> {
        let length = valid.len();
        match self {
            Self::Flip(at, bit) => valid[at.index(length)] ^= 1 << bit,
            Self::Cut(at) => valid.truncate(at.index(length)),
            Self::Insert(at, noise) => {
                let at = at.index(length);
                valid.splice(at..at, noise.iter().copied());
            }
            Self::Replace(noise) => valid.clone_from(noise),
        }
        valid
    }
}
