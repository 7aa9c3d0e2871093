//! The command line. It takes the flag spellings of Go's `flag` package as well as the usual ones.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::builder::BoolishValueParser;
use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, ArgAction, ArgGroup, Command, value_parser};

use super::options::{on, operand, option};
use super::orders;

const CONFIG_HELP: &str = "The YAML configuration. Default: $PROXY_SIDECAR_CONFIG, or the first that exists of \
                           configs/proxy-sidecar.yaml, $XDG_CONFIG_HOME/proxy-sidecar/config.yaml and \
                           /etc/proxy-sidecar/config.yaml";

fn switch(name: &'static str, help: &'static str) -> Arg {
    let value = Arg::new(name).long(name).help(help).value_name("BOOL").hide_possible_values(true);
    value.num_args(0..=1).require_equals(true).default_missing_value("true").value_parser(BoolishValueParser::new())
}

pub fn command() -> Command {
    let child = Arg::new("CMD").num_args(0..).last(true).value_parser(value_parser!(OsString));
    without_child().arg(child.help("A program to run once the listeners are up; its exit code becomes ours"))
}

/// For completions, since zsh's would take a command's name for the child.
pub fn without_child() -> Command {
    let config = option("config", "FILE", CONFIG_HELP);
    let backend_name = option("backend-name", "NAME", "Ask for this backend instead of the first that matches");
    Command::new("proxy-sidecar")
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .after_help("With no command, it runs the surfaces that the file enables. To try it: proxy-sidecar demo")
        .args_override_self(true)
        .arg(config.value_parser(value_parser!(PathBuf)).global(true))
        .arg(switch(
            "dev",
            "If the file does not exist, serve http://localhost:61001 on the gateway at localhost:50051",
        ))
        .arg(switch("watch", "Reload when the file changes, as on SIGHUP"))
        .arg(switch("version", "Print the version").short('V'))
        .subcommands([
            Command::new("demo").about("Run everything in one process on localhost:8888, with no file").arg(option(
                "backend",
                "URL",
                "Your own service, instead of the built-in one",
            )),
            Command::new("check").about("Report every problem in the file; connects to nothing"),
            Command::new("explain").about("Say which backend or route would take a request or a tunnel, and why").args(
                [
                    operand("METHOD", "Such as GET or CONNECT; or tcp, udp or ws for a tunnel"),
                    Arg::new("PATH").help("Such as /v1/items; a URL or host:port for the routes; or a tunnel's hint"),
                    backend_name.clone(),
                ],
            ),
            Command::new("status").about("Show the state of the running process"),
            Command::new("ready").about("Exit with 0 if the running process is ready"),
            Command::new("connect")
                .about("Open a TCP tunnel on standard input and output, as for SSH's ProxyCommand")
                .args([
                    operand("TOPIC", "The terminator, such as sv::db; with --portal, a host:port that its routes know"),
                    Arg::new("HINT").help("A label or host:port"),
                    backend_name,
                    option(
                        "portal",
                        "URL",
                        "Go through a portal, with PROXY_SIDECAR_TOKEN or the token of `login`, and no file",
                    )
                    .conflicts_with_all(["HINT", "backend-name"]),
                ]),
            Command::new("login").about("Log in at a portal with a browser, for `connect --portal`").args([
                operand("URL", "The portal, such as https://portal.example.com"),
                Arg::new("print")
                    .long("print")
                    .action(ArgAction::SetTrue)
                    .help("Print the token, as for curl, and do not store it"),
            ]),
            Command::new("completions")
                .about("Print the completions for a shell")
                .arg(operand("SHELL", "The shell").value_parser(value_parser!(clap_complete::Shell))),
            Command::new("manual")
                .about("Write the man pages")
                .hide(true)
                .arg(operand("FOLDER", "Where to write them").value_parser(value_parser!(PathBuf))),
        ])
        .subcommands(fleet_commands())
        .subcommands(orders::commands())
}

fn fleet_commands() -> [Command; 6] {
    let pairs = |name, help| option(name, "NAME=VALUE", help).action(ArgAction::Append);
    [
        Command::new("join").about("Enroll this host, and write its first file").args([
            operand("TOKEN", "An enrollment token, or - to read one from standard input"),
            pairs("label", "Something that this node says of itself"),
            option("specifier", "NAME", "This node's name, if the token is for a group. Default: the host's name"),
            option("state-dir", "FOLDER", "Where to keep the key").value_parser(value_parser!(PathBuf)),
        ]),
        Command::new("token").about("For operators: print an enrollment token").args([
            operand("IDENTITY", "A node's identity, such as sv::db::eu-1, or a group, such as sv::web::*"),
            pairs("tag", "A tag for its nodes"),
            option("uses", "N", "How many nodes of a group it enrolls")
                .default_value("1")
                .value_parser(value_parser!(u32)),
            option("ttl", "DURATION", "How long the token can be redeemed")
                .default_value("15m")
                .value_parser(humantime::parse_duration),
        ]),
        Command::new("nodes")
            .about("List the enrolled nodes")
            .args([on(), Arg::new("json").long("json").action(ArgAction::SetTrue).help("As JSON")]),
        Command::new("tag").about("For operators: set and remove the tags of nodes").args([
            on().required(true),
            operand("TAG", "NAME=VALUE sets a tag, and NAME- removes it").action(ArgAction::Append),
        ]),
        Command::new("revoke")
            .about("For operators: cut nodes off until they are enrolled again")
            .args([
                Arg::new("IDENTITY").help("A node, such as sv::db::eu-1; or a group, to withdraw only its tokens"),
                on(),
            ])
            .group(ArgGroup::new("nodes").args(["IDENTITY", "on"]).required(true)),
        Command::new("rotate").about("On a node: replace its key now"),
    ]
}

/// The parser does not suggest one by itself, since it takes an unknown word for a misplaced child.
pub fn command_like(error: &clap::Error) -> Option<String> {
    let word = error.get(ContextKind::InvalidArg).filter(|_| error.kind() == ErrorKind::UnknownArgument)?.to_string();
    let names = command().get_subcommands().map(|command| command.get_name().to_owned()).collect::<Vec<_>>();
    names.into_iter().find(|name| !word.starts_with('-') && strsim::osa_distance(name, &word) == 1)
}

/// Gives `-config` its second dash.
pub fn normalise(args: impl IntoIterator<Item = OsString>) -> Vec<OsString> {
    let mut args = args.into_iter();
    let mut normal: Vec<OsString> = args.next().into_iter().collect();
    while let Some(arg) = args.next() {
        let text = arg.to_string_lossy();
        let is_value = normal.last().is_some_and(|previous| previous == "--config");
        if text == "--" {
            normal.extend([arg].into_iter().chain(&mut args));
        } else if text.len() > 2 && text.starts_with('-') && !text.starts_with("--") && !is_value {
            normal.push(["-".into(), arg].into_iter().collect());
        } else {
            normal.push(arg);
        }
    }
    normal
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistyped_command_is_recognised() {
        let like = |word| command_like(&command().try_get_matches_from(["proxy-sidecar", word]).unwrap_err());
        assert_eq!([like("nodse"), like("node"), like("other")], [Some("nodes".into()), Some("nodes".into()), None]);
    }

    #[test]
    fn go_spellings_mean_the_same_and_the_childs_are_left_alone() {
        let line = ["proxy-sidecar", "-config=a.yaml", "-dev=false", "-watch", "--", "sh", "-ec", "--"];
        let matches = command().try_get_matches_from(normalise(line.map(OsString::from))).unwrap();
        assert_eq!(matches.get_one("config"), Some(&PathBuf::from("a.yaml")));
        assert_eq!((matches.get_one("dev"), matches.get_one("watch")), (Some(&false), Some(&true)));
        assert_eq!(matches.get_many::<OsString>("CMD").unwrap().collect::<Vec<_>>(), ["sh", "-ec", "--"]);
    }
}
