//! Single calls whose course matters, and not only their outcome.

use super::gateway::{CALLER, Make, SERVER};
use super::program::Plan;
use super::{Happening, World};
use crate::exchange::Exchange;
use crate::failure::FailureKind;

/// A calm world, with the first call that is `wanted`.
fn with_call(make: Make, wanted: impl Fn(&Plan) -> bool) -> World {
    let fits = |plan: &Plan| !plan.to_hostile && plan.hangs_up_after.is_none() && wanted(plan);
    let mut world = World::calm(make, 1);
    world.plan(0, Happening::Call((0..).map(Plan::numbered).find(fits).unwrap()));
    world
}

#[test]
fn a_request_of_one_frame_each_way_never_has_a_flow() {
    let is_small = |plan: &Plan| plan.upload.len() == 5000 && plan.download.len() == 5000;
    let mut world = with_call(Make::Current, |plan| {
        !plan.is_tunnel && !plan.backend_fails && plan.delay.is_zero() && is_small(plan)
    });
    world.run();
    assert_eq!(world.score(), (1, 1));
    assert!(world.nodes.iter().all(|node| node.exchanges().all(Exchange::is_simple)));
}

#[test]
fn on_aether_the_caller_closes_a_tunnel_whose_dial_failed() {
    for (make, closer) in [(Make::Aether, CALLER), (Make::Current, SERVER)] {
        let mut world = with_call(make, |plan| plan.is_tunnel && plan.backend_fails);
        world.run();
        let outcome = world.nodes[CALLER].exchanges().next().unwrap().outcome().cloned();
        assert_eq!(outcome, Some(Err(FailureKind::DialFailed.because("refused"))));
        assert_eq!(world.gateway.closers, [closer]);
    }
}

#[test]
fn on_aether_the_caller_closes_the_old_id_when_the_terminator_has_reconnected() {
    let is_long = |plan: &Plan| plan.delay.is_zero() && plan.download.len() == 1_000_000 && plan.upload.is_empty();
    let mut world = with_call(Make::Aether, |plan| plan.is_tunnel && !plan.backend_fails && is_long(plan));
    world.plan(130, Happening::Cut(SERVER));
    world.plan(131, Happening::Mend(SERVER));
    world.run();
    assert_eq!((world.score(), world.nodes[CALLER].resumes), ((1, 1), 1));
    assert_eq!(world.gateway.closers, [CALLER, CALLER]);
}
