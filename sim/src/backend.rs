//! Carries the catalogue's faults out on the simulated machines. It can do them all, and lay any over any other.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Result, ensure};
use neap_client::Client;
use neap_suite::{
    fault::{Ailment, Backend, Condition, Death, Impairment},
    wait_for,
};

use crate::{
    cluster, log,
    machine::{
        CALLERS, HostId, clock,
        disk::{self, Ailments, CAPACITY_BYTES, Disk},
        net::{self, Link},
        scheduler,
    },
};

/// It lasts for one episode.
#[derive(Default)]
pub struct Simulated {
    /// The nodes that may crash or exit at any moment.
    doomed: BTreeSet<HostId>,
}

impl Backend for Simulated {
    const CANNOT: &[&str] = &[];
    const IS_ORDERLY: bool = false;

    fn note(&mut self, note: String) {
        log::note(format_args!("  {note}"));
    }

    fn members(&self) -> Vec<HostId> {
        cluster::members()
    }

    fn condition(&self, id: HostId) -> Condition {
        let may_crash = self.doomed.contains(&id) || cluster::was_damaged(id);
        match () {
            () if scheduler::is_frozen(id) => Condition::Frozen,
            () if !scheduler::is_alive(id) && !may_crash => Condition::Down,
            () if disk::with(id, |disk| disk.ailments.is_hung()) => Condition::HungDisk,
            () if may_crash || cluster::is_stopping(id) => Condition::Unsteady,
            () => Condition::Sound,
        }
    }

    fn is_linked(&self, one: HostId, other: HostId) -> bool {
        net::is_sound(one, other) && net::is_sound(other, one)
    }

    async fn client_of(&self, ids: &[HostId], timeout: Duration) -> Result<Client> {
        cluster::client_of(ids, timeout).await
    }

    fn start(&mut self, id: HostId) {
        cluster::start(id);
    }

    fn end(&mut self, ids: &[HostId], death: Death) {
        ids.iter().for_each(|&id| cluster::kill(id, death));
    }

    async fn terminate(&mut self, id: HostId) -> Result<()> {
        if scheduler::is_alive(id) {
            cluster::terminate(id);
        }
        Ok(())
    }

    fn freeze(&mut self, id: HostId, frozen: bool) {
        scheduler::freeze(id, frozen);
    }

    fn impair(&mut self, impairment: Impairment) {
        let (all, hold) = (cluster::members(), |link: &mut Link| link.held = true);
        match impairment {
            Impairment::Partition(side) => {
                let rest: Vec<_> = all.into_iter().filter(|id| !side.contains(id)).collect();
                change_both_ways(&side, &rest, hold);
            }
            Impairment::Cut(one, other) => change_both_ways(&[one], &[other], hold),
            Impairment::Mute(id) => change_links(&[id], &all, hold),
            Impairment::Deafen(id) => change_links(&all, &[id], hold),
            Impairment::Delay(from, to, delay) => {
                net::change_link(from, to, |link| link.delay = delay)
            }
            Impairment::Slow(id, rate) => {
                change_both_ways(&[id], &all, |link| link.bytes_per_s = Some(rate))
            }
            Impairment::HoldReplies => change_links(&all, &[CALLERS], hold),
            Impairment::DropReplies => {
                net::reset_connections_of(CALLERS);
                change_links(&all, &[CALLERS], |link| link.held = false);
            }
            Impairment::Reset(id) => net::reset_connections_of(id),
        }
    }

    async fn afflict(&mut self, ids: &[HostId], ailment: Ailment) -> Result<bool> {
        let each = |change: &dyn Fn(&mut Disk)| ids.iter().for_each(|&id| disk::with(id, change));
        match ailment {
            Ailment::Slow(slowness) => each(&|disk| disk.ailments.slowness = slowness),
            Ailment::Hung { all } => {
                each(&|disk| (disk.ailments.hangs_log, disk.ailments.hangs_all) = (true, all));
            }
            Ailment::Late { by, one_in } => {
                each(&|disk| disk.ailments.lateness = Some((by, one_in)))
            }
            Ailment::Errors(errors) => each(&|disk| disk.ailments.errors = Some(errors)),
            Ailment::Crash(crash) => each(&|disk| _ = disk.ailments.crash.get_or_insert(crash)),
            Ailment::Full => each(&|disk| {
                // Around a 16th, the disk has no room for a second state.
                let left = CAPACITY_BYTES / 16 + rand::random_range(0..4 << 20) - (2 << 20);
                disk.ailments.filler_bytes += disk.free_bytes().saturating_sub(left);
            }),
            Ailment::Damage => return Ok(damage_one_of(ids)),
        }
        if matches!(ailment, Ailment::Errors(_) | Ailment::Crash(_)) {
            self.doomed.extend(ids);
        }
        Ok(true)
    }

    fn skew_clock(&mut self, id: HostId, seconds: i64) {
        clock::skew(id, 1000 * seconds);
    }

    fn successor_of(&mut self, old: HostId) -> (HostId, String) {
        cluster::expect_to_leave(old);
        let new = cluster::new_member();
        (new, cluster::peer_address(new))
    }

    async fn forget(&mut self, id: HostId, must_exit: bool) -> Result<()> {
        ensure!(!must_exit, "only an orderly back end is asked to wait for an exit");
        cluster::forget(id);
        Ok(())
    }

    async fn mend(&mut self) {
        net::heal();
        for id in cluster::members() {
            disk::with(id, |disk| disk.ailments = Ailments::default());
            scheduler::freeze(id, false);
        }
        wait_for("the nodes that were told to stop", async || {
            ensure!(!cluster::members().into_iter().any(cluster::is_stopping), "one still runs");
            Ok(())
        })
        .await;
    }

    async fn start_all(&mut self) -> Result<HostId> {
        Ok(cluster::start_all().await)
    }
}

fn change_links(from: &[HostId], to: &[HostId], change: impl Fn(&mut Link)) {
    for &from in from {
        to.iter().filter(|&&to| to != from).for_each(|&to| net::change_link(from, to, &change));
    }
}

fn change_both_ways(one: &[HostId], other: &[HostId], change: impl Fn(&mut Link)) {
    change_links(one, other, &change);
    change_links(other, one, &change);
}

/// Damage can lie unseen for the rest of the run, so it comes to one member only.
fn damage_one_of(ids: &[HostId]) -> bool {
    let id = ids.iter().copied().find(|&id| cluster::was_damaged(id)).unwrap_or(ids[0]);
    let Some(what) = disk::with(id, |disk| disk.damage_state()) else { return false };
    log::note(format_args!("  on {id}: {what}"));
    cluster::note_damage(id);
    // Otherwise its cache would hide most of the damage.
    if rand::random_ratio(2, 3) {
        cluster::kill(id, Death::Kill);
        cluster::start(id);
    }
    true
}
