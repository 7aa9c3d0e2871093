//! The last words of a run on many nodes: each outcome once, with the nodes that had it.

use std::collections::BTreeMap;

use crate::orders::{State, Status};

const MOST_NAMED: usize = 20;
const MOST_NAMED_OF_SUCCESSES: usize = 5;

#[derive(Default)]
pub struct Summary(BTreeMap<Status, Vec<String>>);

/// Such as `failed with exit code 4`.
pub fn in_words(status: &Status) -> String {
    let state = status.state.name().replace('_', " ");
    match (status.exit_code, &status.error) {
        (_, Some(error)) => format!("{state}: {error}"),
        (Some(code @ 1..), None) => format!("{state} with exit code {code}"),
        _ => state,
    }
}

impl Summary {
    pub fn add(&mut self, node: &str, status: &Status) {
        // Errors that differ only in the node's own name are the same.
        let error = status.error.as_ref().map(|error| error.replace(node, "this node"));
        self.0.entry(Status { error, ..status.clone() }).or_default().push(node.to_owned());
    }

    /// They may quote nodes.
    pub fn lines(self) -> impl Iterator<Item = String> {
        self.0.into_iter().map(|(status, mut nodes)| {
            nodes.sort();
            let most = if status.state <= State::Succeeded { MOST_NAMED_OF_SUCCESSES } else { MOST_NAMED };
            let mut named = nodes[..nodes.len().min(most)].join(", ");
            if nodes.len() > most {
                named.push_str(&format!(" and {} more", nodes.len() - most));
            }
            format!("{} {} [{named}]", nodes.len(), in_words(&status))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_outcomes_are_folded() {
        let mut summary = Summary::default();
        for node in ["n9", "n8"] {
            summary.add(node, &State::Refused.because(format_args!("not for {node}")));
        }
        summary.add("n7", &Status::exited(4));
        for number in 0..7 {
            summary.add(&format!("n{number}"), &Status::exited(0));
        }
        let expected = [
            "7 succeeded [n0, n1, n2, n3, n4 and 2 more]",
            "1 failed with exit code 4 [n7]",
            "2 refused: not for this node [n8, n9]",
        ];
        assert_eq!(summary.lines().collect::<Vec<_>>(), expected);
    }
}
