//! Who has signed a request, and whether it is meant for this node, here and now. All of it blocks.

use std::fs::File;
use std::io::Read;
use std::time::SystemTime;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde::Deserialize;

use super::call::Call;
use super::job::{Job, Owner};
use crate::config;
use crate::fleet::fleet_digest;
use crate::identity::sha256;
use crate::observe::OrderNote;
use crate::orders::{Ground, ORDER_NAMESPACE, Order, Refusal, SIGNATURE_HEADER, Signature, Task, principals_of};

const MAX_SIGNERS_FILE: u64 = 4 << 20;

/// Somebody whom the signers file and a context know.
pub struct Signer {
    pub owner: Owner,
    pub principals: Vec<String>,
}

/// An order that is good. It is still for a context to admit what it asks.
pub struct Checked {
    pub order: Order,
    pub task: Task,
    pub signer: Signer,
    pub expires_unix_ms: i64,
}

/// Fills in `note` with as much as it learns.
pub fn check_order(call: &Call, body: &[u8], note: &mut OrderNote) -> Result<Checked, Refusal> {
    note_claims(body, note);
    let signature = Signature::decode(call.header(&SIGNATURE_HEADER))?;
    let signer_key = signature.fingerprint();
    let config = &call.settings.config;
    // A stranger's key costs no arithmetic.
    let principals = read_principals(config, &signer_key)?;
    signature.verify(ORDER_NAMESPACE, body)?;
    note.signer = principals.join(",");
    check_has_context(config, &principals)?;
    let order = Order::parse(body)?;
    note.user.clone_from(&order.user);
    if !order.nodes.contains(&call.node) {
        return Err(Ground::Forbidden.because(format_args!("the order's nodes do not include {}", call.node)));
    }
    let expires_unix_ms = order.check_time(SystemTime::now())?;
    check_caller(call, order.caller.as_deref())?;
    check_fleet(call, order.fleet.as_deref())?;
    let task = Task::parse(&order.tool, &order.args)?;
    let signer = Signer { owner: Owner { signer_key, user: order.user.clone() }, principals };
    Ok(Checked { order, task, signer, expires_unix_ms })
}

/// Even a refusal is recorded with what the order says of itself.
fn note_claims(body: &[u8], note: &mut OrderNote) {
    #[derive(Deserialize)]
    struct Claims {
        id: Option<String>,
        tool: Option<String>,
    }
    if let Ok(Claims { id, tool }) = serde_json::from_slice(body) {
        note.job_id = id.unwrap_or_default();
        note.tool = tool.unwrap_or_default();
    }
}

impl Signer {
    /// The signer of an earlier order, as the file and the contexts have it now.
    pub fn look_up(config: &config::Executor, owner: Owner) -> Result<Self, Refusal> {
        let principals = read_principals(config, &owner.signer_key)?;
        check_has_context(config, &principals)?;
        Ok(Self { owner, principals })
    }

    /// The principal by which it may see and steer the job. A job that has a user is that user's alone.
    pub fn name_for(&self, job: &Job, config: &config::Executor) -> Option<&str> {
        let is_owner = self.owner == job.owner();
        if !is_owner && (job.start.user.is_some() || self.owner.user.is_some()) {
            return None;
        }
        match config.contexts.iter().find(|context| context.name == job.start.context) {
            Some(context) => context.signer(&self.principals),
            // A job whose context has been removed can still be stopped.
            None => self.principals.first().filter(|_| is_owner).map(String::as_str),
        }
    }
}

fn read_principals(config: &config::Executor, key: &str) -> Result<Vec<String>, Refusal> {
    let mut bytes = Vec::new();
    let read = File::open(&config.allowed_signers_file)
        .and_then(|file| file.take(MAX_SIGNERS_FILE + 1).read_to_end(&mut bytes));
    let unusable = |cause: &dyn std::fmt::Display| {
        Ground::Forbidden.because(format_args!("the node cannot read its allowed_signers_file: {cause}"))
    };
    if read.map_err(|error| unusable(&error))? as u64 > MAX_SIGNERS_FILE {
        return Err(unusable(&format_args!("it is larger than {} MiB", MAX_SIGNERS_FILE >> 20)));
    }
    principals_of(&String::from_utf8_lossy(&bytes), key, SystemTime::now())
        .map_err(|reason| Ground::UnknownSigner.because(reason))
}

fn check_has_context(config: &config::Executor, principals: &[String]) -> Result<(), Refusal> {
    if config.contexts.iter().any(|context| context.signer(principals).is_some()) {
        return Ok(());
    }
    Err(Ground::UnknownSigner.because(format_args!("no context has {} among its signers", principals.join(" or "))))
}

pub fn check_caller(call: &Call, named: Option<&str>) -> Result<(), Refusal> {
    match named {
        Some(named) if named != call.caller || named.is_empty() => {
            let caller = if call.caller.is_empty() { "a caller that the gateway does not name" } else { &call.caller };
            Err(Ground::Forbidden.because(format_args!("only the caller {named:?} may deliver this, and not {caller}")))
        }
        _ => Ok(()),
    }
}

fn check_fleet(call: &Call, named: Option<&str>) -> Result<(), Refusal> {
    let Some(named) = named else { return Ok(()) };
    let config = call.shared.context.config.load_full();
    let own = fleet_digest(&config).map_err(|reason| Ground::Broken.because(reason))?;
    if own.iter().chain(&trusted_digests(&config)).any(|own| own.eq_ignore_ascii_case(named)) {
        return Ok(());
    }
    Err(Ground::Forbidden.because(match own {
        Some(own) => format!("the order is for the fleet {named:.64}, and not {own}"),
        None => "the order names a fleet, and this node is not enrolled, nor has its CA as gateway.tls.ca_file".into(),
    }))
}

/// A node with an API key is of the fleet by whose CA it knows its gateway.
fn trusted_digests(config: &config::Config) -> Vec<String> {
    let file = config.gateway.as_ref().and_then(|gateway| gateway.tls.as_ref()?.ca_file.as_ref());
    let certificates = file.and_then(|file| CertificateDer::pem_file_iter(file).ok()).into_iter().flatten().flatten();
    certificates.map(|certificate| sha256(&certificate).map(|byte| format!("{byte:02x}")).concat()).collect()
}
