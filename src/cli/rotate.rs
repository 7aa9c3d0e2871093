//! `rotate`: gives an enrolled node a new key.

use std::time::Duration;

use super::output::print;
use super::process;
use crate::config::Config;
use crate::fleet::Node;

const TIMEOUT: Duration = Duration::from_secs(30);

pub fn run(config: &Config) -> Result<(), String> {
    let node = Node::for_a_command(config)?;
    let identity = process::block_on(1, async { tokio::time::timeout(TIMEOUT, node.rotate()).await })?
        .map_err(|_| format!("the gateway did not answer in {} s; run this again", TIMEOUT.as_secs()))??;
    print(&format!("{identity} has a new key."))
}
