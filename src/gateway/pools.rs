//! The instances that each wildcard covers, and which of them gets the next call.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::time::Instant;

use super::client::Client;
use crate::wire::topic;

/// How long a caller's wildcards pass over an instance whose dial failed for it.
const PASSED_OVER: Duration = Duration::from_secs(5);
/// How many such instances are remembered for one caller.
const MOST_FAILURES: usize = 16;
/// A pick compares no more instances of one standing.
const SAMPLE: usize = 2 * MOST_FAILURES;

/// What an instance says of itself. The better comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Well,
    Ill,
    /// It is draining, for good.
    Withdrawn,
}

const STANDINGS: [Standing; 3] = [Standing::Well, Standing::Ill, Standing::Withdrawn];

#[derive(Default)]
pub struct Pools {
    /// For each wildcard, one list for each standing.
    pools: HashMap<String, [Vec<Arc<Client>>; STANDINGS.len()]>,
    /// Where each instance is in its pool.
    places: HashMap<u64, (Standing, usize)>,
    /// For each caller, oldest first. They count for nobody else: a caller can make a dial fail on purpose, and
    /// others may be using another backend of that instance.
    failures: HashMap<u64, VecDeque<(u64, Instant)>>,
}

impl Pools {
    pub fn add(&mut self, instance: &Arc<Client>, standing: Standing) {
        if let Some(name) = topic::pool(&instance.topic) {
            let list = &mut self.pools.entry(name.into()).or_default()[standing as usize];
            self.places.insert(instance.number, (standing, list.len()));
            list.push(instance.clone());
        }
    }

    /// Forgets a client, as an instance and as a caller.
    pub fn remove(&mut self, client: &Client) {
        self.failures.remove(&client.number);
        self.take_out(client);
    }

    pub fn set_standing(&mut self, instance: &Arc<Client>, standing: Standing) {
        if self.places.get(&instance.number).is_some_and(|(old, _)| *old != Standing::Withdrawn) {
            self.take_out(instance);
            self.add(instance, standing);
        }
    }

    fn take_out(&mut self, instance: &Client) -> Option<()> {
        let (standing, index) = self.places.remove(&instance.number)?;
        let name = topic::pool(&instance.topic)?;
        let pool = self.pools.get_mut(name)?;
        let list = &mut pool[standing as usize];
        list.swap_remove(index);
        if let Some(moved) = list.get(index) {
            self.places.insert(moved.number, (standing, index));
        }
        if pool.iter().all(Vec::is_empty) {
            self.pools.remove(name);
        }
        Some(())
    }

    pub fn dial_failed(&mut self, caller: &Client, instance: &Client, now: Instant) {
        let failures = self.failures.entry(caller.number).or_default();
        failures.retain(|(failed, at)| *failed != instance.number && now < *at + PASSED_OVER);
        if failures.len() == MOST_FAILURES {
            failures.pop_front();
        }
        failures.push_back((instance.number, now));
    }

    /// One of the best instances, at random. Any instance is better than none.
    pub fn pick(
        &self,
        wildcard: &str,
        caller: &Client,
        is_healthy: impl Fn(&str) -> bool,
        now: Instant,
    ) -> Option<&Arc<Client>> {
        let pool = self.pools.get(wildcard)?;
        if pool.iter().map(Vec::len).sum::<usize>() == 1 {
            return pool.iter().flatten().next();
        }
        let failures = self.failures.get(&caller.number);
        let failed_at = |instance: &Client| {
            let (_, at) = failures?.iter().find(|(failed, _)| *failed == instance.number)?;
            Some(*at).filter(|at| now < *at + PASSED_OVER)
        };
        let first_try = fastrand::choice(&pool[Standing::Well as usize]);
        if let Some(instance) =
            first_try.filter(|instance| failed_at(instance).is_none() && is_healthy(&instance.topic))
        {
            return Some(instance);
        }
        let candidates = STANDINGS.into_iter().zip(pool).flat_map(|(standing, list)| {
            let start = fastrand::usize(..list.len().max(1));
            list[start..].iter().chain(&list[..start]).take(SAMPLE).map(move |instance| (standing, instance))
        });
        let best = candidates.min_by_key(|(standing, instance)| {
            let is_ill = *standing == Standing::Ill || !is_healthy(&instance.topic);
            // Where every dial has failed, the one that failed longest ago is tried again.
            (*standing == Standing::Withdrawn, failed_at(instance), is_ill, fastrand::u32(..))
        });
        best.map(|(_, instance)| instance)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn pool(size: u64) -> (Pools, Vec<Arc<Client>>) {
        let instances: Vec<_> =
            (0..size).map(|number| Client::for_test(number, &format!("sv::app::{number}"))).collect();
        let mut pools = Pools::default();
        for instance in &instances {
            pools.add(instance, Standing::Well);
        }
        (pools, instances)
    }

    fn picks(pools: &Pools, caller: &Client, now: Instant) -> BTreeSet<u64> {
        (0..200).filter_map(|_| pools.pick("sv::app", caller, |_| true, now)).map(|instance| instance.number).collect()
    }

    #[test]
    fn a_failed_dial_counts_for_its_own_caller_and_for_a_while() {
        let (mut pools, instances) = pool(3);
        let [caller, other] = [100, 101].map(|number| Client::for_test(number, "sv::web::one"));
        let now = Instant::now();
        pools.dial_failed(&caller, &instances[1], now);
        assert_eq!(picks(&pools, &caller, now), [0, 2].into());
        assert_eq!(picks(&pools, &other, now), [0, 1, 2].into());
        assert_eq!(picks(&pools, &caller, now + PASSED_OVER), [0, 1, 2].into());
        let later = now + Duration::from_secs(1);
        pools.dial_failed(&caller, &instances[0], later);
        pools.dial_failed(&caller, &instances[2], later);
        assert_eq!(picks(&pools, &caller, later), [1].into());
    }

    #[test]
    fn the_one_well_instance_among_thousands_is_found_and_the_withdrawn_come_last() {
        let (mut pools, instances) = pool(2000);
        let (caller, now) = (Client::for_test(9999, "sv::web::one"), Instant::now());
        for instance in &instances[2..] {
            pools.set_standing(instance, Standing::Withdrawn);
            pools.set_standing(instance, Standing::Well);
        }
        pools.set_standing(&instances[0], Standing::Ill);
        assert_eq!(picks(&pools, &caller, now), [1].into());
        pools.remove(&instances[1]);
        assert_eq!(picks(&pools, &caller, now), [0].into());
        pools.remove(&instances[0]);
        assert!(picks(&pools, &caller, now).len() > 100);
        for instance in &instances {
            pools.remove(instance);
        }
        assert!(pools.pools.is_empty() && pools.places.is_empty());
    }
}
