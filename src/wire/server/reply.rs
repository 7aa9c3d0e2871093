//! Writes the response to one call, no faster than its peer takes it.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, SendStream};
use http::Response;
use http_body::Body as _;
use tonic::body::Body;

use super::call::Call;

/// h2 gets this much however little the window allows, because it keeps a record for each piece.
const LEAST_PIECE: usize = 16 << 10;

/// `send_buffer` is what h2 may hold for the call.
pub async fn reply(
    call: Arc<Call>,
    response: impl Future<Output = Response<Body>>,
    mut respond: SendResponse<Bytes>,
    send_buffer: usize,
) {
    let written = async {
        let (head, body) = response.await.into_parts();
        let is_whole = body.is_end_stream();
        let stream = respond.send_response(Response::from_parts(head, ()), is_whole)?;
        if is_whole { Ok(()) } else { Writer { stream, call: &call, send_buffer }.write(body).await }
    };
    let is_cut = tokio::select! {
        biased;
        _ = written => false,
        () = call.must_end() => true,
    };
    if is_cut {
        respond.send_reset(Reason::ENHANCE_YOUR_CALM);
    }
}

struct Writer<'a> {
    stream: SendStream<Bytes>,
    call: &'a Call,
    send_buffer: usize,
}

impl Writer<'_> {
    async fn write(mut self, mut body: Body) -> Result<(), h2::Error> {
        loop {
            let next = poll_fn(|cx| match self.stream.poll_reset(cx) {
                Poll::Ready(reset) => Poll::Ready(Err(reset.map_or_else(|error| error, h2::Error::from))),
                Poll::Pending => Pin::new(&mut body).poll_frame(cx).map(Ok),
            });
            let Some(Ok(frame)) = next.await? else { return Err(Reason::INTERNAL_ERROR.into()) };
            match frame.into_data() {
                Ok(data) => self.write_data(data).await?,
                Err(last) => return self.stream.send_trailers(last.into_trailers().unwrap_or_default()),
            }
        }
    }

    async fn write_data(&mut self, mut data: Bytes) -> Result<(), h2::Error> {
        let is_large = data.len() > self.send_buffer;
        while !data.is_empty() {
            let room = self.room(data.len()).await?;
            let mut piece = data.split_to(room.max(LEAST_PIECE).min(data.len()));
            // The end is copied, so that what still waits in h2 does not keep the whole alive once we have let go.
            if is_large && data.len() < self.send_buffer {
                piece = Bytes::copy_from_slice(&piece);
            }
            self.stream.send_data(piece, false)?;
        }
        Ok(())
    }

    async fn room(&mut self, wanted: usize) -> Result<usize, h2::Error> {
        self.stream.reserve_capacity(wanted.min(self.send_buffer));
        let mut room = self.stream.capacity();
        while room == 0 {
            self.call.set_blocked(true);
            room = poll_fn(|cx| self.stream.poll_capacity(cx)).await.ok_or(Reason::STREAM_CLOSED)??;
            self.call.set_blocked(false);
        }
        Ok(room)
    }
}
