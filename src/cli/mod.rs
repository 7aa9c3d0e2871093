//! Commands, signals and the supervised child.

mod probe;
