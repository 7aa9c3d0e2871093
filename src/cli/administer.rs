//! `token`, `tag` and `revoke`: in the gateway's state folder if the file has one, and otherwise from afar.

use std::time::Duration;

use clap::ArgMatches;

use super::output::{print, remark};
use super::way_in;
use crate::config::Config;
use crate::fleet::{Affected, Change, Changed, group_stem, operator};
use crate::observe::printable;

pub fn token(config: Config, given: &ArgMatches) -> Result<(), String> {
    let identity: String = given.get_one("IDENTITY").cloned().unwrap_or_default();
    let ttl: Duration = given.get_one("ttl").copied().unwrap_or_default();
    let uses: u32 = given.get_one("uses").copied().unwrap_or(1);
    let ttl_ms = u64::try_from(ttl.as_millis()).unwrap_or(u64::MAX);
    let change = Change::Token { identity: identity.clone(), tags: words(given, "tag"), uses, ttl_ms };
    let unused = config.own_enrollment().map(|own| own.state_dir.clone()).filter(|folder| !operator::has_ca(folder));
    let Changed::Token { text, gateway, .. } = carry_out(config, change)? else { return Err(unexpected()) };
    print(&printable(&text))?;
    if let Some(folder) = unused {
        remark(&format!("This made a new CA in {}, where no gateway has run yet.", folder.display()));
    }
    let whom = match group_stem(&identity) {
        Some(_) => format!("{} as {identity}", counted(uses as usize, "node")),
        None => format!("{identity} once"),
    };
    remark(&format!("This enrolls {whom}, within {}, at the gateway {gateway}.", humantime::format_duration(ttl)));
    Ok(())
}

pub fn tag(config: Config, given: &ArgMatches) -> Result<(), String> {
    let change = Change::Tag { on: selectors(given)?, changes: words(given, "TAG") };
    let Changed::Nodes(affected) = carry_out(config, change)? else { return Err(unexpected()) };
    report(&affected, "tagged")
}

pub fn revoke(config: Config, given: &ArgMatches) -> Result<(), String> {
    let change = match given.get_one::<String>("IDENTITY") {
        Some(identity) => Change::Revoke { identity: identity.clone() },
        None => Change::RevokeSelected { on: selectors(given)? },
    };
    let Changed::Nodes(affected) = carry_out(config, change)? else { return Err(unexpected()) };
    report(&affected, "revoked")
}

fn carry_out(config: Config, change: Change) -> Result<Changed, String> {
    let checked = operator::Checked::new(&change)?;
    let own = config.embedded_gateway.as_ref().and_then(|own| own.enrollment.as_ref().zip(own.listen.as_ref()));
    match own {
        Some((settings, listen)) => {
            operator::change(&settings.state_dir, &operator::advertised(settings, listen), &checked)
        }
        None => way_in::ask(config, async |directory| directory.change(change).await),
    }
}

fn report(affected: &Affected, done: &str) -> Result<(), String> {
    let Affected { count, identities, unchanged, unknown, tokens_withdrawn, tokens_for } = affected;
    for identity in unknown {
        remark(&format!("{identity} is not enrolled."));
    }
    let mut lines: Vec<_> = identities.iter().map(|identity| format!("{} is {done}.", printable(identity))).collect();
    if *count > identities.len() {
        lines.push(format!("So are {} more, which makes {count}.", count - identities.len()));
    }
    if *unchanged > 0 {
        lines.push(format!("Nodes whose tags were so already, and did not change: {unchanged}."));
    }
    if *tokens_withdrawn > 0 {
        lines.push(format!("Open tokens withdrawn: {tokens_withdrawn}, for {}.", printable(&tokens_for.join(", "))));
    }
    print(&lines.join("\n"))
}

fn selectors(given: &ArgMatches) -> Result<Vec<String>, String> {
    Ok(way_in::selection(given)?.texts().map(str::to_owned).collect())
}

fn words(given: &ArgMatches, name: &str) -> Vec<String> {
    given.get_many(name).into_iter().flatten().cloned().collect()
}

fn counted(count: usize, noun: &str) -> String {
    if count == 1 { format!("one {noun}") } else { format!("up to {count} {noun}s") }
}

fn unexpected() -> String {
    "the gateway answered another question than ours".to_owned()
}
