//! The kinds of argument that several commands have.

use clap::{Arg, ArgAction};

pub fn operand(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).required(true).help(help)
}

pub fn option(name: &'static str, value: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).value_name(value).help(help)
}

/// `way_in::selection` reads it.
pub fn on() -> Arg {
    let help = "Nodes, such as sv::web::*,env=prod,node.os=linux; or @FILE with one selector a line. Several add up";
    option("on", "SELECTOR", help).action(ArgAction::Append)
}
