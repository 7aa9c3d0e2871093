//! The initiator's HTTP port, which trusts whoever reaches it.

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode, header};
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use super::surface::Initiator;
use crate::config::{self, Config, Protocol};
use crate::failure::{Failure, FailureKind};
use crate::net::Resettable;
use crate::observe::TunnelStage;
use crate::outbound::{Client, Course, Front, Outbound, Patience, Record, Refusal, Reply, RequestBody, grpc, head};
use crate::policy::{REBOUND, Routed, choose_route};

struct Connection {
    outbound: Arc<Outbound>,
    /// The port that it came to, if the listener is on loopback alone.
    loopback_port: Option<u16>,
}

impl Initiator {
    /// Serves one client of the HTTP port.
    pub async fn serve_http(self: Arc<Self>, socket: TcpStream) {
        let Some(arrival) = self.outbound.greet(&socket).await else { return };
        let loopback_port = self.loopback_port(&socket);
        let connection = Arc::new(Connection { outbound: self.outbound.clone(), loopback_port });
        let (socket, reset) = Resettable::new(socket);
        arrival.serve(&connection, Box::new(socket), reset).await;
    }

    fn loopback_port(&self, socket: &TcpStream) -> Option<u16> {
        let local = socket.local_addr().ok().filter(|local| local.ip().to_canonical().is_loopback())?;
        let config = self.outbound.context.config.load();
        let listen = config.initiator.as_ref()?.listen.as_ref()?;
        (!listen.is_every_interface()).then_some(local.port())
    }
}

impl Front for Connection {
    const MAX_HEAD_BYTES: usize = crate::limits::MAX_HEAD_BYTES;

    fn outbound(&self) -> &Arc<Outbound> {
        &self.outbound
    }

    fn closing(&self) -> &CancellationToken {
        &self.outbound.closing
    }

    async fn answer(self: Arc<Self>, client: Client, request: Parts, body: RequestBody) -> Response<Reply> {
        let refuse = |refusal: Refusal| {
            refusal.to_response(grpc::is_call(&request)).map(|text| Reply::whole(text, &client.account))
        };
        let (settings, checked) = {
            let config = self.outbound.context.config.load();
            (config.initiator.clone(), self.check(&request, &config))
        };
        let Some(settings) = settings else {
            let mut response = refuse(FailureKind::Unavailable.because("the initiator has been turned off").into());
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
            return response;
        };
        if request.method == Method::CONNECT && checked.is_ok() {
            return Box::pin(self.connect(&settings, &client, &request)).await.unwrap_or_else(refuse);
        }
        let mut record = Record::begin(self.outbound.clone(), &request, &client.account);
        let course = match checked
            .and_then(|()| Course::find("initiator", &settings.routes, head::host(&request), &request.uri))
        {
            Ok(course) => course,
            Err(refusal) => return refuse(record.refuse(refusal)),
        };
        let patience = Patience::new(&request, &record, settings.stream_idle_timeout, settings.grpc_idle_timeout);
        self.outbound.carry(&client, &request, body, &course, patience, record).await.unwrap_or_else(refuse)
    }
}

impl Connection {
    fn check(&self, request: &Parts, config: &Config) -> Result<(), Refusal> {
        head::check(request)?;
        let is_rebound = |port| config.local_names.is_rebound(head::host(request), port);
        if request.method != Method::CONNECT && self.loopback_port.is_some_and(is_rebound) {
            return Err(Refusal::with_status(StatusCode::MISDIRECTED_REQUEST, FailureKind::AclDenied.because(REBOUND)));
        }
        Ok(())
    }

    async fn connect(
        &self,
        settings: &config::Initiator,
        client: &Client,
        request: &Parts,
    ) -> Result<Response<Reply>, Refusal> {
        let routed = route_connect(settings, request).map_err(|failure| {
            let stage = TunnelStage::OpenFailed(failure.cause());
            self.outbound.report_tunnel(&Default::default(), None, Protocol::Tcp.name(), "", stage);
            Refusal::of_request(failure)
        })?;
        self.outbound.connect(client, request, &routed, None).await
    }
}

fn route_connect<'s>(settings: &'s config::Initiator, request: &Parts) -> Result<Routed<'s>, Failure> {
    if !settings.connect {
        return Err(FailureKind::AclDenied.because("CONNECT is off; set initiator.connect.enabled"));
    }
    choose_route("initiator", &settings.routes, head::place(request)?, None)
}
