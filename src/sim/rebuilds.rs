//! What a rebuild leaves unflushed until its end must be durable by then.

use super::fixture::{Case, assert_survives, idle};
use super::moves::cut_at_every_step;
use super::run::options;
use crate::pool::status::PoolState;

#[test]
fn a_folder_that_a_rebuild_made_outlives_a_power_cut() {
    let case = Case::plain(6);
    let shard = case.paths(0, ".shard").remove(0);
    let (folder, _) = shard.rsplit_once('/').unwrap();
    {
        let image = &mut case.world.state().bays[0].image;
        image.relink(&[(folder, None)]).unwrap();
        image.flush_folder(folder.rsplit_once('/').unwrap().0).unwrap();
    }
    case.pool.parts().upkeep.surveyor.resurvey_all();
    assert_eq!(case.work().state, PoolState::Healthy);
    for seed in 0..16 {
        case.world.state().rng.seed(seed);
        case.assert_survives_a_power_cut_and_the_loss_of(&[1, 2]);
    }
}

#[test]
fn power_may_fail_at_any_step_of_refilling_a_keeper() {
    let case = Case::plain(3);
    assert!(case.keepers().contains(&0));
    case.wipe(0);
    case.shut_down();
    cut_at_every_step(&case.world, &options(), idle, |world, pool| {
        idle(world, pool);
        let status = pool.status();
        assert!(status.state == PoolState::Healthy && status.disks[0].metadata, "{status:?}");
        assert_survives(world, &case.model, &[1]);
    });
}
