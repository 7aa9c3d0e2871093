//! One HTTP/2 stream: its request goes in, and its response comes out.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode, header};
use http_body::Body;

use super::inbox::{self, Filler};
use crate::limits::{MAX_HEADERS, Slot};
use crate::outbound::account::Account;
use crate::outbound::body::RequestBody;
use crate::outbound::client::Client;
use crate::outbound::front::Front;
use crate::outbound::head;
use crate::outbound::reply::{Chunk, Reply};
use crate::policy::headers::content_length;

/// What a stream's task keeps.
const TASK_BYTES: usize = 4 << 10;

struct Stream {
    respond: SendResponse<Chunk>,
    account: Arc<Account>,
    /// `None` for a request without a body.
    filler: Option<Filler>,
}

/// `open` counts the stream for as long as its task runs.
pub fn start(
    front: &Arc<impl Front>,
    connection: &Client,
    open: Option<Slot>,
    request: Request<RecvStream>,
    mut respond: SendResponse<Chunk>,
) {
    let (mut parts, body) = request.into_parts();
    if parts.headers.len() > MAX_HEADERS {
        let _ = respond.send_response(bare(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE), true);
        return;
    }
    let weight = head::weight(&parts);
    let outbound = front.outbound();
    let link = &outbound.context.link;
    // A few bytes can stand for a large head, so these could come faster than room is made for them.
    if weight > head::ORDINARY_BYTES && link.budget.is_tight() {
        return respond.send_reset(Reason::REFUSED_STREAM);
    }
    let account = Account::new(link, &outbound.admission.lobby, TASK_BYTES, Some(connection.account.clone()));
    let (body, filler) = if body.is_end_stream() {
        (RequestBody::empty(), None)
    } else {
        let (reader, filler) = inbox::open(body, &account, TASK_BYTES);
        (RequestBody::new(reader, content_length(&parts.headers), head::expects_continue(&parts)), Some(filler))
    };
    head::tidy(&mut parts, &body);
    let client = Client { account: account.clone(), ..connection.clone() };
    let front = front.clone();
    let unstarted = outbound.unstarted_streams.charge(TASK_BYTES + weight);
    tokio::spawn(async move {
        let _open = open;
        drop(unstarted);
        let mut stream = Stream { respond, account: account.clone(), filler };
        match account.unless_ousted(stream.serve(front, client, parts, body)).await {
            Ok(Ok(())) => {}
            Ok(Err(reason)) => stream.respond.send_reset(reason),
            Err(_) => stream.respond.send_reset(Reason::ENHANCE_YOUR_CALM),
        }
    });
}

fn bare(status: StatusCode) -> Response<()> {
    let mut response = Response::new(());
    *response.status_mut() = status;
    response
}

/// Sending fails only on a stream that is over, so the reason reaches nobody.
fn gone(_: h2::Error) -> Reason {
    Reason::INTERNAL_ERROR
}

impl Stream {
    /// An error is the reason to reset the stream with.
    async fn serve(
        &mut self,
        front: Arc<impl Front>,
        client: Client,
        parts: Parts,
        body: RequestBody,
    ) -> Result<(), Reason> {
        let is_head = parts.method == Method::HEAD;
        let expects_continue = body.awaits_invitation();
        let answer = Box::pin(front.answer(client, parts, body));
        let (mut head, reply) = self.wait_for(answer, expects_continue).await?.into_parts();
        head.headers.remove(header::CONNECTION);
        let reply = if is_head { Reply::Whole(None) } else { reply };
        let is_whole = reply.is_end_stream();
        if let Some(length) = reply.size_hint().exact().filter(|_| !is_whole) {
            head.headers.insert(header::CONTENT_LENGTH, length.into());
        }
        let mut output = self.respond.send_response(Response::from_parts(head, ()), is_whole).map_err(gone)?;
        if is_whole {
            drop(reply);
        } else {
            self.send_body(&mut output, reply).await?;
        }
        if let Some(filler) = &mut self.filler {
            filler.fill().await;
        }
        Ok(())
    }

    async fn wait_for(
        &mut self,
        mut answer: impl Future<Output = Response<Reply>> + Unpin,
        mut expects_continue: bool,
    ) -> Result<Response<Reply>, Reason> {
        poll_fn(|cx| {
            self.fill(cx);
            if let Poll::Ready(response) = Pin::new(&mut answer).poll(cx) {
                return Poll::Ready(Ok(response));
            }
            if expects_continue && self.filler.as_ref().is_some_and(Filler::is_wanted) {
                expects_continue = false;
                self.respond.send_informational(bare(StatusCode::CONTINUE)).map_err(gone)?;
            }
            self.respond.poll_reset(cx).map(|_| Err(Reason::CANCEL))
        })
        .await
    }

    /// Returns once the socket has taken it all. The reply itself keeps from running far ahead of that.
    async fn send_body(&mut self, output: &mut SendStream<Chunk>, mut reply: Reply) -> Result<(), Reason> {
        loop {
            let frame = self.unless_reset(output, poll_fn(|cx| Pin::new(&mut reply).poll_frame(cx))).await?;
            let frame = frame.transpose().map_err(|_| Reason::INTERNAL_ERROR)?;
            let (sent, is_last) = match frame.map(http_body::Frame::into_data) {
                Some(Ok(data)) => (output.send_data(data, reply.is_end_stream()), reply.is_end_stream()),
                Some(Err(frame)) => (output.send_trailers(frame.into_trailers().unwrap_or_default()), true),
                None => (output.send_data(Chunk::new(Bytes::new(), &self.account), true), true),
            };
            sent.map_err(gone)?;
            if is_last {
                drop(reply);
                let account = self.account.clone();
                return self.unless_reset(output, account.sent()).await;
            }
        }
    }

    async fn unless_reset<T>(
        &mut self,
        output: &mut SendStream<Chunk>,
        work: impl Future<Output = T>,
    ) -> Result<T, Reason> {
        let mut work = pin!(work);
        poll_fn(|cx| {
            self.fill(cx);
            match work.as_mut().poll(cx) {
                Poll::Ready(output) => Poll::Ready(Ok(output)),
                Poll::Pending => output.poll_reset(cx).map(|_| Err(Reason::CANCEL)),
            }
        })
        .await
    }

    fn fill(&mut self, cx: &mut Context<'_>) {
        if let Some(filler) = &mut self.filler {
            let _ = filler.poll_fill(cx);
        }
    }
}
