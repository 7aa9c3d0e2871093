//! Slow work on a thread of its own, so that the traffic never waits for it.

use tokio::runtime::Handle;
use tokio::sync::oneshot;

/// Starts `work` at once. It fails if no thread can be started, or if the work panics.
///
/// Tokio's pool of blocking threads is not used, since name look-ups that hang can fill it.
pub fn spawn<T, W>(name: &'static str, work: W) -> impl Future<Output = Result<T, String>> + use<T, W>
where
    T: Send + 'static,
    W: FnOnce() -> T + Send + 'static,
{
    let (sender, outcome) = oneshot::channel();
    let runtime = Handle::current();
    let started = std::thread::Builder::new().name(name.into()).spawn(move || {
        // Sockets that the work makes belong to the runtime.
        let _entered = runtime.enter();
        // Nobody may be waiting any more.
        let _ = sender.send(work());
    });
    async move {
        started.map_err(|error| format!("cannot start a thread for the {name}: {error}"))?;
        outcome.await.map_err(|_| format!("the {name} broke off"))
    }
}

/// Runs `work` on Tokio's pool. That is quicker than a new thread, and is for work that takes a moment on a local disk.
pub async fn briefly<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(outcome) => outcome,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is going away, and so is whoever waits.
        Err(Err(_)) => std::future::pending().await,
    }
}
