//! What `check` can tell of an executor from the host that it runs on.

use std::time::SystemTime;

use super::account::find_user;
use crate::config::{self, read_bounded};
use crate::orders::flaws_of_signers;

/// Keys and messages.
pub fn faults_of_this_host(config: &config::Executor) -> Vec<(String, String)> {
    let mut faults = Vec::new();
    // To open a named pipe would block.
    if config.allowed_signers_file.is_file()
        && let Ok(signers) = read_bounded(&config.allowed_signers_file)
    {
        for flaw in flaws_of_signers(&String::from_utf8_lossy(&signers), SystemTime::now()) {
            faults.push(("executor.allowed_signers_file".to_owned(), format!("its {flaw}")));
        }
    }
    for (index, context) in config.contexts.iter().enumerate() {
        if let Some(Err(fault)) = context.user.as_deref().map(find_user) {
            faults.push((format!("executor.contexts[{index}].user"), format!("{fault} on this host")));
        }
    }
    faults
}
