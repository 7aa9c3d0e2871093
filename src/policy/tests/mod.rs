mod captures;
mod fleets;
mod globs;
mod orders;
mod paths;
mod rules;
mod selection;

use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
