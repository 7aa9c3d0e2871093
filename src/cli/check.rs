//! `check`: reports every problem in a file, and connects to nothing.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use rustix::fs::Access;

use super::source::environment;
use crate::config::{self, CertificateSource, Config, Credential, Loaded, Problem, Purpose, SecretSource, Severity};
use crate::executor;
use crate::observe::printable;
use crate::{portal, terminator};

pub fn run(path: &Path) -> ExitCode {
    let loaded = load(path);
    // A reader that has gone away does not change the verdict.
    let _ = report(path, &loaded, &mut io::stdout().lock());
    if loaded.config.is_some() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// As the running process would.
pub(super) fn load(path: &Path) -> Loaded {
    config::load(path, &environment, Purpose::Run)
}

pub(super) fn print_problems(path: &Path, problems: &[Problem], out: &mut impl Write) -> io::Result<()> {
    for problem in problems {
        let severity = if problem.severity == Severity::Error { "error" } else { "warning" };
        writeln!(out, "{severity}: {}: {}", path.display(), printable(&problem.to_string()))?;
    }
    Ok(())
}

fn report(path: &Path, loaded: &Loaded, out: &mut impl Write) -> io::Result<()> {
    let mut problems = loaded.problems.clone();
    for (key, message) in loaded.config.iter().flat_map(faults_of_this_host) {
        problems.push(loaded.warning(key, message));
    }
    problems.sort_by_key(|problem| problem.line.unwrap_or(usize::MAX));
    print_problems(path, &problems, out)?;
    let errors = problems.iter().filter(|problem| problem.severity == Severity::Error).count();
    let counted = |count, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let warnings = counted(problems.len() - errors, "warning");
    match errors {
        0 if problems.is_empty() => writeln!(out, "{} is valid", path.display()),
        0 => writeln!(out, "{} is valid, with {warnings}", path.display()),
        _ => writeln!(out, "{} has {} and {warnings}", path.display(), counted(errors, "error")),
    }
}

/// Keys and messages. These are only warnings: a file is often checked on a machine that does not hold its secrets.
fn faults_of_this_host(config: &Config) -> Vec<(String, String)> {
    let mut faults = Vec::new();
    for (key, file) in named_files(config) {
        if let Err(cause) = readable(file) {
            faults.push((
                key,
                format!("cannot read {}: {cause}; it must be readable where the sidecar runs", file.display()),
            ));
        }
    }
    // Once every file can be read, what it holds is worth a look.
    if faults.is_empty() {
        let of_terminator = config.terminator.as_ref().and_then(|section| terminator::Settings::load(section).err());
        let of_portal = config.portal.iter().flat_map(|section| match portal::Settings::load(section, None) {
            Ok(settings) => settings.doubts,
            Err(fault) => vec![fault],
        });
        for (section, found) in [("terminator", Vec::from_iter(of_terminator)), ("portal", of_portal.collect())] {
            for fault in found {
                let (key, cause) = fault.split_once(": ").unwrap_or((section, &fault));
                faults.push((key.to_owned(), cause.to_owned()));
            }
        }
    }
    faults.extend(config.executor.iter().flat_map(|section| executor::faults_of_this_host(section)));
    if let Some(fault) = config.audit_path.as_deref().and_then(audit_fault) {
        faults.push(("audit.path".to_owned(), fault));
    }
    faults
}

fn readable(file: &Path) -> io::Result<()> {
    // Opening it would block on a named pipe.
    rustix::fs::access(file, Access::READ_OK)?;
    if file.is_dir() { Err(io::ErrorKind::IsADirectory.into()) } else { Ok(()) }
}

fn audit_fault(file: &Path) -> Option<String> {
    let folder = file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    if !folder.is_dir() {
        return Some(format!(
            "the folder {} does not exist; make it where the sidecar runs, or it will not start",
            folder.display()
        ));
    }
    if file.is_dir() {
        return Some(format!("{} is a folder; name a file in it", file.display()));
    }
    let cause = rustix::fs::access(if file.exists() { file } else { folder }, Access::WRITE_OK).err()?;
    Some(format!("cannot write {}: {cause}; it must be writable where the sidecar runs", file.display()))
}

/// Every key and certificate file, with the key that names it.
fn named_files(config: &Config) -> Vec<(String, &PathBuf)> {
    fn file(source: &SecretSource) -> Option<&PathBuf> {
        match source {
            SecretSource::File(path) => Some(path),
            SecretSource::Inline(_) => None,
        }
    }
    let mut files = Vec::new();
    let mut add = |key: &str, path| files.extend(Option::map(path, |path| (key.to_owned(), path)));
    add("executor.allowed_signers_file", config.executor.as_ref().map(|executor| &executor.allowed_signers_file));
    if let Some(gateway) = &config.gateway {
        match &gateway.credential {
            Some(Credential::ApiKey(source)) => add("gateway.api_key_path", file(source)),
            Some(Credential::TaskToken(source)) => add("gateway.task_token_path", file(source)),
            None => {}
        }
        if let Some(tls) = &gateway.tls {
            add("gateway.tls.ca_file", tls.ca_file.as_ref());
            if let Some(CertificateSource::Files { cert_file, key_file }) = &tls.certificate {
                add("gateway.tls.cert_file", Some(cert_file));
                add("gateway.tls.key_file", Some(key_file));
            }
        }
        let token = gateway.enrollment.as_ref().and_then(|enrollment| enrollment.token.as_ref());
        add("gateway.enrollment.token_path", token.and_then(file));
    }
    if let Some(terminator) = &config.terminator {
        let backends = terminator.backends.iter().enumerate();
        let backends = backends.map(|(index, backend)| (format!("terminator.backends[{index}]"), &backend.tls));
        let lookup = terminator.grant_lookup.iter().map(|lookup| ("terminator.grant_lookup".to_owned(), &lookup.tls));
        for (section, tls) in backends.chain(lookup) {
            add(&format!("{section}.tls.ca_file"), tls.ca_file.as_ref());
            add(&format!("{section}.tls.cert_file"), tls.cert_file.as_ref());
            add(&format!("{section}.tls.key_file"), tls.key_file.as_ref());
        }
        let api_key = terminator.grant_lookup.as_ref().and_then(|lookup| lookup.api_key.as_ref());
        add("terminator.grant_lookup.api_key_path", api_key.and_then(file));
    }
    if let Some(portal) = &config.portal {
        add("portal.tls.cert_file", Some(&portal.cert_file));
        add("portal.tls.key_file", Some(&portal.key_file));
        add("portal.oidc.client_secret_path", portal.oidc.client_secret.as_ref().and_then(file));
        add("portal.terminal.key_file", portal.terminal_key.as_ref());
    }
    if let Some(embedded) = &config.embedded_gateway {
        if let Some(tls) = &embedded.tls {
            add("embedded_gateway.tls.cert_file", Some(&tls.cert_file));
            add("embedded_gateway.tls.key_file", Some(&tls.key_file));
            add("embedded_gateway.tls.client_ca_file", tls.client_ca_file.as_ref());
        }
        for (index, api_key) in embedded.api_keys.iter().enumerate() {
            add(&format!("embedded_gateway.api_keys[{index}].key_path"), file(&api_key.key));
        }
    }
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    fn printed(text: &str) -> String {
        let mut out = Vec::new();
        report(Path::new("c.yaml"), &config::parse(text, &|_| None, Purpose::Run), &mut out).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn each_problem_has_a_line_of_its_own_and_then_comes_the_verdict() {
        assert_eq!(printed("embedded_gateway: {enabled: true, listen: 'localhost:1'}"), "c.yaml is valid\n");
        let out = printed("colour: dark\nembedded_gateway: {enabled: true, listen: nowhere}");
        let lines: Vec<_> = out.lines().collect();
        assert!(lines[0].starts_with("warning: c.yaml: line 1: colour: unknown key"), "{out}");
        assert!(lines[1].starts_with("error: c.yaml: line 2: embedded_gateway.listen: \"nowhere\""), "{out}");
        assert_eq!(lines[2..], ["c.yaml has 1 error and 1 warning"]);
    }

    #[test]
    fn a_file_that_cannot_be_read_is_a_warning() {
        let folder = tempfile::tempdir().unwrap();
        let dir = folder.path().display();
        std::fs::write(folder.path().join("cert"), "").unwrap();
        let out = printed(&format!(
            "gateway: {{address: gw, api_key_path: '{dir}', tls: {{cert_file: '{dir}/cert', key_file: '{dir}/key'}}}}\n\
             initiator: {{enabled: true, target: {{topic: 'sv::a'}}}}"
        ));
        assert!(out.contains("gateway.api_key_path: cannot read") && out.contains("gateway.tls.key_file: cannot read"));
        assert!(out.ends_with("c.yaml is valid, with 2 warnings\n"), "{out}");
    }

    #[test]
    fn a_missing_audit_folder_and_a_backends_missing_ca_are_warnings_with_their_lines() {
        let folder = tempfile::tempdir().unwrap();
        let dir = folder.path().display();
        let file = |audit: &str, tls: &str| {
            printed(&format!(
                "audit: {{path: '{dir}/{audit}'}}\ngateway: {{address: gw}}\nservice: {{implementation: a, specifier: b}}\n\
                 terminator: {{enabled: true, backends: [{{url: 'https://a', {tls}}}]}}"
            ))
        };
        assert_eq!(file("audit.jsonl", ""), "c.yaml is valid\n");
        assert!(
            file("logs/audit.jsonl", "").contains(&format!("line 1: audit.path: the folder {dir}/logs does not exist"))
        );
        let out = file("audit.jsonl", &format!("tls: {{ca_file: '{dir}/ca.pem'}}"));
        assert!(out.contains("line 4: terminator.backends[0].tls.ca_file: cannot read"), "{out}");
        std::fs::write(folder.path().join("ca.pem"), "no certificate").unwrap();
        let out = file("audit.jsonl", &format!("tls: {{ca_file: '{dir}/ca.pem'}}"));
        assert!(out.contains("line 4: terminator.backends[0].tls.ca_file: ") && out.ends_with("1 warning\n"), "{out}");
    }
}
