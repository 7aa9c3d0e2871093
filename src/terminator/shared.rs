//! What all of the terminator's requests and tunnels share.

use std::sync::Arc;

use super::admission::Admission;
use super::advice::Adviser;
use super::authority::Authority;
use super::pool::Pool;
use crate::context::Context;
use crate::opening::KnownStamps;

pub struct Shared {
    pub context: Context,
    pub admission: Admission,
    pub authority: Authority,
    pub pool: Arc<Pool>,
    pub adviser: Adviser,
    pub known_stamps: KnownStamps,
}

impl Shared {
    pub fn new(context: Context) -> Arc<Self> {
        let pool = Pool::new(&context.link.budget);
        Arc::new(Self {
            admission: Admission::default(),
            authority: Authority::new(&pool, &context.link.budget),
            adviser: Adviser::default(),
            known_stamps: KnownStamps::default(),
            pool,
            context,
        })
    }
}
