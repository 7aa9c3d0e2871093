//! The instances that each wildcard covers, and which of them gets the next call.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::time::Instant;

use super::client::Client;
use crate::policy::Audience;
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

/// The instances of one wildcard that one audience has.
#[derive(Default)]
struct Pool {
    /// One for each standing.
    lists: [Vec<Arc<Client>>; STANDINGS.len()],
    /// Where each instance is in its list.
    places: HashMap<u64, usize>,
}

#[derive(Default)]
pub struct Pools {
    /// By wildcard and audience, so that a pick costs the same however many instances its caller may not call.
    pools: HashMap<String, BTreeMap<Audience, Pool>>,
    instances: HashMap<u64, Instance>,
    /// For each caller, oldest first. They count for nobody else: a caller can make a dial fail on purpose, and
    /// others may be using another backend of that instance.
    failures: HashMap<u64, VecDeque<(u64, Instant)>>,
}

struct Instance {
    standing: Standing,
    audiences: Vec<Audience>,
}

impl Pool {
    fn add(&mut self, instance: &Arc<Client>, standing: Standing) {
        let list = &mut self.lists[standing as usize];
        self.places.insert(instance.number, list.len());
        list.push(instance.clone());
    }

    fn remove(&mut self, instance: &Client, standing: Standing) {
        let Some(index) = self.places.remove(&instance.number) else { return };
        let list = &mut self.lists[standing as usize];
        list.swap_remove(index);
        if let Some(moved) = list.get(index) {
            self.places.insert(moved.number, index);
        }
    }
}

impl Pools {
    pub fn add(&mut self, client: &Arc<Client>, audiences: &[Audience]) {
        self.put_in(client, Instance { standing: Standing::Well, audiences: audiences.to_vec() });
    }

    /// Forgets a client, as an instance and as a caller.
    pub fn remove(&mut self, client: &Client) {
        self.failures.remove(&client.number);
        self.take_out(client);
    }

    pub fn set_standing(&mut self, client: &Arc<Client>, standing: Standing) {
        if self.instances.get(&client.number).is_some_and(|old| old.standing != Standing::Withdrawn)
            && let Some(old) = self.take_out(client)
        {
            self.put_in(client, Instance { standing, ..old });
        }
    }

    pub fn set_audiences(&mut self, client: &Arc<Client>, audiences: &[Audience]) {
        if self.instances.get(&client.number).is_some_and(|old| old.audiences != audiences)
            && let Some(old) = self.take_out(client)
        {
            self.put_in(client, Instance { audiences: audiences.to_vec(), ..old });
        }
    }

    fn put_in(&mut self, client: &Arc<Client>, instance: Instance) {
        let Some(name) = topic::pool(&client.topic) else { return };
        for audience in &instance.audiences {
            let pools = self.pools.entry(name.into()).or_default();
            pools.entry(audience.clone()).or_default().add(client, instance.standing);
        }
        self.instances.insert(client.number, instance);
    }

    fn take_out(&mut self, client: &Client) -> Option<Instance> {
        let instance = self.instances.remove(&client.number)?;
        let name = topic::pool(&client.topic)?;
        let Some(pools) = self.pools.get_mut(name) else { return Some(instance) };
        for audience in &instance.audiences {
            if let Some(pool) = pools.get_mut(audience) {
                pool.remove(client, instance.standing);
                if pool.places.is_empty() {
                    pools.remove(audience);
                }
            }
        }
        if pools.is_empty() {
            self.pools.remove(name);
        }
        Some(instance)
    }

    pub fn dial_failed(&mut self, caller: &Client, instance: &Client, now: Instant) {
        let failures = self.failures.entry(caller.number).or_default();
        failures.retain(|(failed, at)| *failed != instance.number && now < *at + PASSED_OVER);
        if failures.len() == MOST_FAILURES {
            failures.pop_front();
        }
        failures.push_back((instance.number, now));
    }

    /// One of the best instances of those audiences, at random. Any instance is better than none.
    pub fn pick(
        &self,
        wildcard: &str,
        caller: &Client,
        audiences: &[Audience],
        is_healthy: impl Fn(&str) -> bool,
        now: Instant,
    ) -> Option<&Arc<Client>> {
        let by_audience = self.pools.get(wildcard)?;
        if let [audience] = audiences
            && let Some(pool) = by_audience.get(audience).filter(|pool| pool.places.len() == 1)
        {
            return pool.lists.iter().flatten().next();
        }
        let pools = audiences.iter().filter_map(|audience| by_audience.get(audience));
        let failures = self.failures.get(&caller.number);
        let failed_at = |instance: &Client| {
            let (_, at) = failures?.iter().find(|(failed, _)| *failed == instance.number)?;
            Some(*at).filter(|at| now < *at + PASSED_OVER)
        };
        let first_try = choose(pools.clone().map(|pool| &pool.lists[Standing::Well as usize]));
        if let Some(instance) =
            first_try.filter(|instance| failed_at(instance).is_none() && is_healthy(&instance.topic))
        {
            return Some(instance);
        }
        let lists = pools.flat_map(|pool| STANDINGS.into_iter().zip(&pool.lists));
        let candidates = lists.flat_map(|(standing, list)| {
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

/// Any entry of any of the lists, each as likely as another.
fn choose<'a>(lists: impl Iterator<Item = &'a Vec<Arc<Client>>> + Clone) -> Option<&'a Arc<Client>> {
    let mut index = fastrand::choice(0..lists.clone().map(Vec::len).sum::<usize>())?;
    for list in lists {
        if index < list.len() {
            return list.get(index);
        }
        index -= list.len();
    }
    None
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::policy::Reach;

    fn pool(size: u64) -> (Pools, Vec<Arc<Client>>) {
        let instances: Vec<_> =
            (0..size).map(|number| Client::for_test(number, &format!("sv::app::{number}"))).collect();
        let mut pools = Pools::default();
        for instance in &instances {
            pools.add(instance, &Reach::unrestricted().belongs_to);
        }
        (pools, instances)
    }

    fn picks(pools: &Pools, caller: &Client, now: Instant) -> BTreeSet<u64> {
        let everyone = Reach::unrestricted().may_call;
        (0..200)
            .filter_map(|_| pools.pick("sv::app", caller, &everyone, |_| true, now))
            .map(|instance| instance.number)
            .collect()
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
        assert!(pools.pools.is_empty() && pools.instances.is_empty());
    }
}
