//! Orders, their signatures, the signers file, and what a node answers.

use std::path::{Component, Path};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;

use super::lines;
use crate::orders::{
    Events, FollowUp, MAX_NODES, ORDER_NAMESPACE, Order, Signature, SigningKey, Task, WINDOW, principals_of,
};
use crate::wire::{as_millis, unix_ms};

const KEY: &str = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAILM+rvN+ot98qgEN796jTiQfZfG1KaT0PtFDJ/XFSqti";
const FINGERPRINT: &str = "SHA256:UCUiLr7Pjs9wFFJMDByLgc3NrtdU344OgUM45wZPcIQ";
const SIGNED: &[u8] = b"\xffan order";

static SIGNATURE: LazyLock<Vec<u8>> =
    LazyLock::new(|| BASE64_STANDARD.decode(SigningKey::generate().sign(ORDER_NAMESPACE, SIGNED).unwrap()).unwrap());

fn now() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_900_000_000)
}

/// An order that is read has an id that is one file's name, reads back the same, and is good only within the window.
/// No change to a signature makes it hold for other bytes.
pub fn order(input: &[u8]) {
    if let Ok(order) = Order::parse(input) {
        assert!(Path::new(&order.id).components().eq([Component::Normal(order.id.as_ref())]));
        assert!(order.nodes.len() <= MAX_NODES);
        let again = Order::parse(json!(order).to_string().as_bytes()).unwrap();
        assert_eq!((&again.id, &again.nodes, &again.caller), (&order.id, &order.nodes, &order.caller));
        if let Ok(expires) = order.check_time(now()) {
            assert!((1..=as_millis(WINDOW)).contains(&(expires - unix_ms(now()))));
        }
        if let Ok(Task::Start(job)) = Task::parse(&order.tool, &order.args) {
            assert!(job.summary().len() <= 200);
        }
    }
    if let Ok(follow_up) = FollowUp::parse(input) {
        assert_eq!(FollowUp::parse(json!(follow_up).to_string().as_bytes()), Ok(follow_up));
    }
    let changed: Vec<_> = SIGNATURE.iter().zip(input.iter().chain([0].iter().cycle())).map(|(a, b)| a ^ b).collect();
    let decode = |bytes: &[u8]| Signature::decode(BASE64_STANDARD.encode(bytes).as_bytes());
    if let (Ok(changed), Ok(own)) = (decode(&changed), decode(&SIGNATURE))
        && changed.fingerprint() == own.fingerprint()
    {
        assert!(changed.verify(ORDER_NAMESPACE, b"another order").is_err());
    }
    let mut events = Events::default();
    events.push(input);
    while let Ok(Some(_)) = events.pop() {}
    assert!(events.rewind() <= input.len() as u64);
}

/// A principal is text of a line with the key, and is no exception. An option that we do not honour admits nobody.
pub fn signers(input: &[u8]) {
    assert_eq!(principals_of(&format!("ann {KEY}"), FINGERPRINT, now()), Ok(vec!["ann".to_owned()]));
    let file = String::from_utf8_lossy(input).replace("KEY", KEY);
    for principal in principals_of(&file, FINGERPRINT, now()).unwrap_or_default() {
        assert!(!principal.starts_with('!'));
        assert!(file.lines().any(|line| line.contains(&principal) && line.contains("AAAAC3")));
    }
    if let Some([principals, options, _]) = lines(input).filter(|_| !file.contains("AAAAC3")) {
        // An open quote would make the options a part of the principals.
        for options in [format!("{options},cert-authority"), format!("cert-authority,{options}")] {
            let line = format!("ann,{} {options} {KEY}", principals.replace('"', ""));
            assert!(principals_of(&line, FINGERPRINT, now()).is_err());
        }
    }
}
