//! What the executor tells the observer, and how that is written down.

use std::time::SystemTime;

use serde::Serialize;

use super::events::{Cause, Surface};
use super::record::{MAX_NAME, MAX_TEXT, clip, timestamp};

/// What is known of an order. Text that is not known is empty.
#[derive(Debug, Clone, Default)]
pub struct OrderNote {
    pub caller: String,
    /// Only once the signature has held.
    pub signer: String,
    pub user: Option<String>,
    pub context: String,
    pub tool: String,
    pub job_id: String,
    pub summary: String,
}

#[derive(Debug, Clone, Copy)]
pub enum OrderStage<'a> {
    Accepted,
    /// It has been here before, and starts nothing.
    Repeated,
    Refused {
        status: u16,
        cause: Cause<'a>,
    },
    Ended {
        state: &'static str,
        exit_code: Option<u8>,
        error: Option<&'a str>,
    },
}

#[derive(Debug, Clone, Copy)]
pub struct OrderEvent<'a> {
    pub note: &'a OrderNote,
    pub stage: OrderStage<'a>,
}

#[derive(Default, Serialize)]
pub struct OrderRecord<'a> {
    time: String,
    operation: &'static str,
    surface: &'static str,
    caller: &'a str,
    signer: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    user: Option<&'a str>,
    context: &'a str,
    tool: &'a str,
    job_id: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    summary: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    state: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    exit_code: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    kind: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a str>,
}

impl<'a> OrderRecord<'a> {
    pub fn new(OrderEvent { note, stage }: &OrderEvent<'a>) -> Self {
        let record = Self {
            time: timestamp(SystemTime::now()),
            surface: Surface::Executor.name(),
            caller: clip(&note.caller, MAX_NAME),
            signer: clip(&note.signer, MAX_NAME),
            user: note.user.as_deref(),
            context: &note.context,
            tool: clip(&note.tool, MAX_NAME),
            job_id: clip(&note.job_id, MAX_NAME),
            summary: &note.summary,
            ..Self::default()
        };
        match *stage {
            OrderStage::Accepted => Self { operation: "order_accepted", ..record },
            OrderStage::Repeated => Self { operation: "order_repeated", ..record },
            OrderStage::Refused { status, cause } => Self {
                operation: "order_refused",
                status: Some(status),
                kind: Some(cause.kind),
                reason: Some(clip(cause.reason, MAX_TEXT)),
                ..record
            },
            OrderStage::Ended { state, exit_code, error } => {
                Self { operation: "job_ended", state: Some(state), exit_code, reason: error, ..record }
            }
        }
    }

    pub fn log(&self, message: &str) {
        let Self { signer, user, context, tool, job_id, state, exit_code, reason, .. } = *self;
        tracing::info!(signer, user, context, tool, job_id, state, exit_code, reason, "{message}");
    }
}
