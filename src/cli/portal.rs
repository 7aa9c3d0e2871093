//! A portal as a command names it, and the token that is kept for it.

use std::io::ErrorKind;
use std::path::PathBuf;

use super::output::remark;
use super::places;
use super::source::environment;
use crate::fleet::{create_folder, replace_file};
use crate::policy::{Origin, ProxyChoice, redact_url};
use crate::portal::client::{Client, Token};

const TOKEN_VARIABLE: &str = "PROXY_SIDECAR_TOKEN";

pub fn client(url: &str) -> Result<Client, String> {
    let portal = Origin::parse(url).map_err(|why| format!("{:?} is not a portal's URL: {why}", redact_url(url)))?;
    let way = ProxyChoice::from_environment(&environment).inspect_err(|reason| remark(reason)).unwrap_or_default();
    Ok(Client { portal, way })
}

/// The variable's, or else the one that `login` has stored for this very portal.
pub fn token(portal: &Origin) -> Result<Token, String> {
    if let Some(token) = environment(TOKEN_VARIABLE).filter(|token| !token.trim().is_empty()) {
        return Ok(Token { text: token.trim().to_owned(), source: TOKEN_VARIABLE });
    }
    let missing = || format!("there is no token; run `proxy-sidecar login {portal}`, or set {TOKEN_VARIABLE}");
    let path = token_file(portal).map_err(|_| missing())?;
    match std::fs::read_to_string(&path) {
        Ok(token) => Ok(Token { text: token.trim().to_owned(), source: "the last login" }),
        Err(error) if error.kind() == ErrorKind::NotFound => Err(missing()),
        Err(error) => Err(format!("cannot read {}: {error}", path.display())),
    }
}

/// Only this user can read the file.
pub fn store_token(portal: &Origin, token: &str) -> Result<(), String> {
    create_folder(&places::logins_dir()?)?;
    Ok(replace_file(&token_file(portal)?, &format!("{token}\n"))?)
}

fn token_file(portal: &Origin) -> Result<PathBuf, String> {
    Ok(places::logins_dir()?.join(portal.0.to_string()))
}
