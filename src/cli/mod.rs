//! Commands, signals and the supervised child.
