//! Which ways to try, and in what order. No I/O and no clock.

use std::net::IpAddr;

const MOST_SHUNNED: usize = 32;

/// One way to a gateway.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Target {
    /// The place of its address in the list. The best is 0.
    pub rank: usize,
    /// `None` through a proxy, and for a unix socket.
    pub ip: Option<IpAddr>,
}

#[derive(Debug, Clone, Default)]
pub struct Choice {
    /// Only addresses before this one are tried.
    better_than: Option<usize>,
    /// They took a connection, and then carried no session. The one that failed last is tried last.
    shunned: Vec<Target>,
    /// The same for whole addresses. One is forgiven as soon as any of its ways has worked.
    shunned_ranks: Vec<usize>,
}

impl Choice {
    pub fn better_than(&self, rank: usize) -> Self {
        Self { better_than: Some(rank), ..self.clone() }
    }

    pub fn shun(&mut self, target: Target) {
        self.forgive(target);
        if self.shunned.len() == MOST_SHUNNED {
            self.shunned.remove(0);
        }
        self.shunned.push(target);
        self.shunned_ranks.push(target.rank);
    }

    pub fn forgive(&mut self, target: Target) {
        self.shunned.retain(|shunned| *shunned != target);
        self.shunned_ranks.retain(|rank| *rank != target.rank);
    }

    /// Whatever has the lower key is tried first.
    pub fn disfavour(&self, target: Target) -> Option<usize> {
        self.shunned.iter().position(|shunned| *shunned == target)
    }

    pub(super) fn ranks(&self, addresses: usize) -> Vec<usize> {
        let mut ranks: Vec<_> = (0..addresses.min(self.better_than.unwrap_or(addresses))).collect();
        ranks.sort_by_key(|rank| self.shunned_ranks.iter().position(|shunned| shunned == rank));
        ranks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn those_that_fail_take_turns_behind_the_rest() {
        let target = |rank| Target { rank, ip: None };
        let mut choice = Choice::default();
        for (failed, order) in [(0, [1, 2, 0]), (1, [2, 0, 1]), (2, [0, 1, 2]), (0, [1, 2, 0])] {
            choice.shun(target(failed));
            assert_eq!(choice.ranks(3), order);
        }
        assert_eq!(choice.better_than(2).ranks(3), [1, 0]);
        choice.forgive(target(0));
        assert_eq!(choice.ranks(3), [0, 1, 2]);
    }

    #[test]
    fn one_bad_host_does_not_keep_its_name_behind_a_lesser_address() {
        let [bad, good] = [1, 2].map(|host| Target { rank: 0, ip: Some([127, 0, 0, host].into()) });
        let mut choice = Choice::default();
        choice.shun(bad);
        choice.forgive(good);
        assert_eq!((choice.ranks(2), choice.disfavour(bad)), (vec![0, 1], Some(0)));
    }
}
