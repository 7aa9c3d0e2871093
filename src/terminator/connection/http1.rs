//! HTTP/1.1 to a backend.

use http::{Request, Response, StatusCode};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio_util::task::AbortOnDropHandle;

use super::download::Download;
use super::reads_first::ReadsFirst;
use super::unanswered::{Unanswered, backend_failure, own_failure};
use crate::failure::with_causes;
use crate::flow::CHUNK;
use crate::limits::{MAX_HEAD_BYTES, MAX_HEADERS, Meter, Metered};
use crate::net::{AckSwitch, Socket};
use crate::terminator::tab::cost_of;
use crate::terminator::upload::Upload;

/// hyper allocates 8 KiB each for reading, writing and its queue of requests. This much of that is resident at first.
const BASE_COST: usize = 11 << 10;

pub struct Http1 {
    sender: http1::SendRequest<Upload>,
    /// hyper keeps the buffer and the map of the largest head that it has written.
    largest_head: usize,
    acks: AckSwitch,
    _driver: AbortOnDropHandle<()>,
}

impl Http1 {
    pub async fn start(socket: Socket, acks: AckSwitch, meter: &Meter) -> Result<Self, String> {
        let (sender, driver) = http1::Builder::new()
            .title_case_headers(true)
            .max_buf_size(CHUNK)
            .max_header_size(MAX_HEAD_BYTES)
            .max_headers(MAX_HEADERS)
            .handshake(TokioIo::new(Metered::new(ReadsFirst::new(socket), meter)))
            .await
            .map_err(|error| with_causes(&error))?;
        // Its error also reaches the request or the body that it concerns.
        let driver = tokio::spawn(futures_util::FutureExt::map(driver.with_upgrades(), |_| ()));
        Ok(Self { sender, largest_head: 0, acks, _driver: AbortOnDropHandle::new(driver) })
    }

    pub fn is_ready(&self) -> bool {
        self.sender.is_ready()
    }

    pub fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }

    pub fn cost(&self) -> usize {
        BASE_COST + self.largest_head
    }

    pub fn note_head(&mut self, request: &Request<Upload>) {
        let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
        self.largest_head = self.largest_head.max(target + cost_of(request.headers()));
    }

    pub fn send(
        &mut self,
        mut request: Request<Upload>,
    ) -> impl Future<Output = Result<Response<Download>, Unanswered>> + use<> {
        if let Some(invite) = request.body().invitation() {
            hyper::ext::on_informational(&mut request, move |response| {
                if response.status() == StatusCode::CONTINUE {
                    invite();
                }
            });
        }
        let acks = self.acks.clone();
        futures_util::FutureExt::map(self.sender.try_send_request(request), |result| match result {
            Ok(response) => Ok(response.map(|body| Download::Http1(body, acks))),
            Err(mut error) => Err(unanswered(error.take_message(), error.error())),
        })
    }

    pub async fn upload_ended(&mut self) {
        // An error is a connection that has closed, which ends the upload too.
        let _ = self.sender.ready().await;
    }
}

fn unanswered(unsent: Option<Request<Upload>>, error: &hyper::Error) -> Unanswered {
    if let Some(failure) = own_failure(error) {
        return Unanswered::Failed(failure);
    }
    if error.is_parse() {
        return Unanswered::Failed(backend_failure("sent an invalid response", error));
    }
    let failure = backend_failure("did not answer", error);
    match unsent {
        Some(request) => Unanswered::NotRun(Box::new(request), failure),
        None => Unanswered::Closed(failure),
    }
}
