//! The stamps of recent callers. Our gateway writes the same bytes on each request of one, so they are decoded once.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use foldhash::HashMap;

use crate::failure::Failure;
use crate::limits::lock;
use crate::policy::headers::Stamps;

/// Together they keep what is remembered under 1 MiB.
const MOST_CALLERS: usize = 128;
const MOST_BYTES: usize = 1 << 10;

#[derive(Default)]
pub struct KnownStamps(Mutex<HashMap<Bytes, Arc<Stamps>>>);

impl KnownStamps {
    /// What `decode` has made of these very bytes, now or earlier.
    pub(super) fn read(
        &self,
        encoded: Vec<u8>,
        decode: impl FnOnce(Bytes) -> Result<Stamps, Failure>,
    ) -> Result<Arc<Stamps>, Failure> {
        if let Some(stamps) = lock(&self.0).get(&encoded[..]) {
            return Ok(stamps.clone());
        }
        let encoded = Bytes::from(encoded.into_boxed_slice());
        let stamps = Arc::new(decode(encoded.clone())?);
        if encoded.len() <= MOST_BYTES {
            let mut known = lock(&self.0);
            if known.len() >= MOST_CALLERS {
                known.clear();
            }
            known.insert(encoded, stamps.clone());
        }
        Ok(stamps)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::failure::FailureKind;
    use crate::policy::headers::Stamp;
    use crate::wire::pb::MapEntry;

    fn of_caller(name: Bytes) -> Result<Stamps, Failure> {
        Ok(Stamps::new(vec![MapEntry { key: Stamp::ActorTopic.spelling().into(), value: name }]))
    }

    #[test]
    fn each_caller_gets_its_own_however_many_there_are() {
        let known = KnownStamps::default();
        for number in (0..1000).chain((0..1000).rev()) {
            let name = number.to_string().repeat(number % 500 + 1);
            assert_eq!(known.read(name.clone().into(), of_caller).unwrap().caller(), name);
            let held = lock(&known.0);
            assert!(held.len() <= MOST_CALLERS && held.keys().all(|encoded| encoded.len() <= MOST_BYTES));
        }
    }

    #[test]
    fn only_what_has_passed_is_not_checked_again() {
        let known = KnownStamps::default();
        let refuse = |_| Err(FailureKind::DecodeFailed.because("no"));
        assert!(known.read(b"a".into(), refuse).is_err() && known.read(b"a".into(), refuse).is_err());
        known.read(b"a".into(), of_caller).unwrap();
        assert_eq!(known.read(b"a".into(), refuse).unwrap().caller(), "a");
    }
}
