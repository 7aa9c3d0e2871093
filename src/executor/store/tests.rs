//! Pruning, damage, and the stored format. The files in `tests/formats/jobs-1` are never to be changed.

use std::time::Duration;

use tempfile::TempDir;

use super::*;
use crate::config::Overlay;
use crate::executor::record::FORMAT;
use crate::orders::Status;

const MINUTE: Duration = Duration::from_secs(60);

fn config(retention: Duration, retention_bytes: u64) -> config::Executor {
    config::Executor {
        state_dir: PathBuf::new(),
        allowed_signers_file: PathBuf::new(),
        max_running: 1,
        retention,
        retention_bytes,
        mcp_servers: BTreeMap::new(),
        contexts: Vec::new(),
    }
}

fn start(id: &str, at: SystemTime) -> Start {
    let (started_unix_ms, expires_unix_ms) = (unix_ms(at), unix_ms(at + 5 * MINUTE));
    Start { format: FORMAT, id: id.into(), started_unix_ms, expires_unix_ms, ..Start::default() }
}

fn add_ended(store: &Store, id: &str, at: SystemTime, output_bytes: u64) -> Arc<Job> {
    let (job, _) = store.lock().create(start(id, at), None).unwrap();
    job.set_ended(End { status: Status::exited(0), output_bytes, ended_unix_ms: unix_ms(at) });
    job
}

fn ids(store: &Store) -> Vec<String> {
    store.jobs().iter().map(|job| job.start.id.clone()).collect()
}

fn fixture() -> TempDir {
    let folder = TempDir::new().unwrap();
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/jobs-1")).unwrap().flatten() {
        fs::copy(entry.path(), folder.path().join(entry.file_name())).unwrap();
    }
    folder
}

#[test]
fn a_record_outlives_every_order_for_it_and_no_clock_brings_those_back() {
    let folder = TempDir::new().unwrap();
    let store = Store::open(folder.path()).unwrap();
    let (now, config) = (SystemTime::now(), config(Duration::ZERO, 0));
    add_ended(&store, "from-before-the-start", now - 60 * MINUTE, 0);
    add_ended(&store, "recent", now + 5 * MINUTE, 0);
    add_ended(&store, "ordered-again", now, 0).ordered_again(unix_ms(now + 30 * MINUTE));
    store.lock().create(start("running", now + MINUTE), None).unwrap();
    let left_after = |minutes| {
        store.lock().prune(&config, now + minutes * MINUTE);
        ids(&store)
    };
    assert_eq!(left_after(9).len(), 4);
    assert_eq!(left_after(11), ["ordered-again", "running", "recent"]);
    assert_eq!(left_after(29), ["ordered-again", "running"]);
    assert_eq!(left_after(31), ["running"]);
    drop(store);

    let store = Store::open(folder.path()).unwrap();
    let refusal = store.lock().create(start("ordered-again", now + 25 * MINUTE), None).err().unwrap();
    assert!(refusal.error.contains("clock has gone back"), "{refusal:?}");
    assert!(store.lock().create(start("new", now + 31 * MINUTE), None).is_ok());
}

#[test]
fn the_oldest_large_outputs_make_room_first() {
    let folder = TempDir::new().unwrap();
    let store = Store::open(folder.path()).unwrap();
    let now = SystemTime::now();
    for (minutes, id, bytes) in [(0, "small", 10), (1, "old", 1 << 20), (2, "new", 1 << 20)] {
        add_ended(&store, id, now + minutes * MINUTE, bytes);
    }
    store.lock().prune(&config(1000 * MINUTE, 3 << 19), now + 60 * MINUTE);
    assert_eq!(ids(&store), ["small", "new"]);
    assert!(!folder.path().join("old.out").exists() && !folder.path().join("old.job").exists());
}

#[test]
fn format_1_opens_whole() {
    let folder = fixture();
    let store = Store::open(folder.path()).unwrap();
    let shown = |job: &Arc<Job>| {
        let (start, progress) = (&job.start, job.progress());
        format!(
            "{} {} {} {:?} {}",
            start.id,
            start.signer,
            progress.status.state.name(),
            progress.status.exit_code,
            progress.output_bytes
        )
    };
    let expected =
        ["failed ann@ops failed Some(3) 26", "push ann@ops succeeded Some(0) 56", "cut-short ann@ops lost None 15"];
    assert_eq!(store.jobs().iter().map(shown).collect::<Vec<_>>(), expected);
    let order = br#"{"id": "failed", "nodes": [], "expires": "2030-01-01T00:00:00Z", "tool": "exec",
                     "args": {"argv": ["sh", "-c", "echo out; echo err >&2; exit 3"]}}"#;
    assert_eq!(store.job("failed").unwrap().start.work, crate::orders::Order::parse(order).unwrap().work_digest());
    assert!(Overlay::read(folder.path()).unwrap().to_stored().contains(r#""tenant_id": "acme""#));
}

#[test]
fn a_newer_format_is_refused_and_left_alone() {
    let folder = fixture();
    let newer = "{\"format\":2}";
    fs::write(folder.path().join("failed.job"), newer).unwrap();
    assert!(Store::open(folder.path()).err().unwrap().contains("is in format 2"));
    assert_eq!(fs::read_to_string(folder.path().join("failed.job")).unwrap(), newer);
}

#[test]
fn a_job_is_lost_and_keeps_its_id_wherever_its_files_are_cut() {
    for (name, whole_at) in [("failed.job", &[26][..]), ("failed.out", &[0, 13])] {
        let bytes = fs::read(fixture().path().join(name)).unwrap();
        for length in 0..bytes.len() {
            let folder = fixture();
            fs::write(folder.path().join(name), &bytes[..length]).unwrap();
            for is_reported in [true, false] {
                let store = Store::open(folder.path()).unwrap();
                let progress = store.job("failed").unwrap().progress();
                assert!(
                    progress.status.state == State::Lost && whole_at.contains(&progress.output_bytes),
                    "{name} {length}"
                );
                assert_eq!(store.take_lost().iter().any(|job| job.start.id == "failed"), is_reported);
            }
        }
    }
}
