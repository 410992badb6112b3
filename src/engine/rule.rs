//! One rule between its runs: which of its actions are chosen, and since when its guards hold.
//!
//! A rule is run on each past moment that a newly learnt expiry belongs to, and then on the
//! present. So K expiries that were in force together carry, even if one had ended before the last
//! was known here (S3).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::expiry::Expiry;
use super::phase::Phase;
use super::replica::settling;
use super::view::{Lens, View};
use crate::id::{ReplicaId, TaskId};
use crate::plan::Plan;
use crate::rcode::{Action, Entity, Instruction, Rule};
use crate::time::Time;

#[derive(Debug)]
pub struct RuleState {
    /// Ascending, as are the replicas.
    pub tasks: Vec<TaskId>,
    replicas: Vec<ReplicaId>,
    /// The shortest start grace of its tasks.
    grace: Duration,
    /// One for each instruction.
    pub slots: Vec<Slot>,
    /// It would exclude if all that has not been heard were dead.
    pub doubts: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Slot {
    /// An action is chosen, and has been carried out.
    held: bool,
    /// Since when the guard of a `For` holds.
    since: Option<Time>,
    /// The rest is scratch for one run. The action is chosen in the view in hand, and in the same
    /// view without the news.
    chosen: bool,
    chosen_before: bool,
    /// The guard of a `For` holds in the view without the news.
    held_before: bool,
    /// It has been ordered, in this run or for the same silence in an earlier one.
    done: bool,
}

/// An action that has become chosen.
pub struct Order<'a> {
    pub action: Action,
    /// The backbone as it was when the rule chose it.
    pub view: View<'a>,
    /// The task most to blame.
    pub task: Option<TaskId>,
}

/// Since when a node is starting, and since when it hears a majority.
#[derive(Clone, Copy)]
pub struct Starting {
    pub since: Time,
    pub rejoined: Time,
}

/// What a starting node puts off. Its outputs are safe meanwhile, and stay so.
#[derive(Clone, Copy, Default)]
struct Excuse {
    exclusion: bool,
    repairs: bool,
    /// It must be looked at again then.
    until: Option<Time>,
}

impl Excuse {
    fn covers(self, action: Action) -> bool {
        match action {
            Action::Exclude | Action::Reboot(_) | Action::Isolate(Entity::Node(_)) => {
                self.exclusion
            }
            Action::Start(_) | Action::Stop(_) | Action::Restart(_) | Action::Isolate(_) => {
                self.repairs
            }
            _ => false,
        }
    }
}

impl RuleState {
    pub fn new(plan: &Plan, rule: &Rule) -> RuleState {
        let (mut tasks, mut replicas) = (Vec::new(), Vec::new());
        for entity in rule.code().iter().filter_map(|instruction| instruction.reads()) {
            replicas.extend(plan.replicas_of(entity));
            tasks.extend(plan.members(entity).filter_map(|member| match member {
                Entity::Task(task) => Some(task),
                _ => None,
            }));
        }
        tasks.extend(replicas.iter().map(|&id: &ReplicaId| plan[id].task));
        tasks.sort_unstable();
        tasks.dedup();
        replicas.sort_unstable();
        replicas.dedup();
        // A rule on nodes alone gives them as long to boot as the slowest task has.
        let graces = tasks.iter().map(|&task| plan[task].start_grace);
        let grace = graces.min().or_else(|| plan.tasks.iter().map(|task| task.start_grace).max());
        let slots = vec![Slot::default(); rule.code().len()];
        RuleState { tasks, replicas, grace: grace.unwrap_or_default(), slots, doubts: false }
    }

    /// Goes on from where the same rule of an earlier plan stands.
    pub fn take_over(&mut self, earlier: &RuleState) {
        if self.slots.len() == earlier.slots.len() {
            self.slots.copy_from_slice(&earlier.slots);
        }
    }

    /// Whether it has ordered the task's restart, and still chooses that.
    pub fn is_restarting(&self, plan: &Plan, rule: &Rule, task: TaskId) -> bool {
        rule.code().iter().zip(&self.slots).any(|(instruction, slot)| match *instruction {
            Instruction::Act(Action::Restart(target)) => {
                slot.held && plan.members(target).any(|member| member == Entity::Task(task))
            }
            _ => false,
        })
    }

    pub fn is_excluding(&self, plan: &Plan, rule: &Rule) -> bool {
        exclusions(plan, rule).any(|at| self.slots[at].held)
    }

    /// An exclusion that is still chosen will be ordered again.
    pub fn release(&mut self, plan: &Plan, rule: &Rule) {
        exclusions(plan, rule).for_each(|at| self.slots[at].held = false);
    }

    fn first_in(&self, view: View, phase: Phase) -> Option<TaskId> {
        self.replicas.iter().find(|&&id| view.phase(id) == phase).map(|&id| view.plan[id].task)
    }

    pub fn blame(&self, view: View) -> Option<TaskId> {
        (self.tasks.iter().copied().find(|&task| view.recoveries.has_failed(task)))
            .or_else(|| self.first_in(view, Phase::Expired))
            .or_else(|| self.first_in(view, Phase::Lost))
            .or(self.tasks.first().copied())
    }

    /// Machines do not boot together, so what is merely not there yet has the start grace. A node
    /// that has just come back must not trip the plant for what it failed to hear while it was
    /// away. And a task that a reset has found silent has the time for its restart.
    fn excuse(&self, view: View, now: Time, Starting { since, rejoined }: Starting) -> Excuse {
        let lost_after =
            view.plan.cluster.as_ref().map(|cluster| cluster.lost_after).unwrap_or_default();
        let stale_until = |id: ReplicaId| {
            let is_old = view.expiry(id).is_some_and(|expiry| expiry.start < rejoined);
            Some(rejoined + settling(view.plan[id].deadline, lost_after))
                .filter(|&end| is_old && now < end)
        };
        let expired =
            || self.replicas.iter().copied().filter(|&id| view.phase(id) == Phase::Expired);
        if let Some(id) = expired().find(|&id| stale_until(id).is_none()) {
            return Excuse {
                exclusion: view.recoveries.is_trying(view.plan[id].task),
                ..Excuse::default()
            };
        }
        let stale = expired().filter_map(stale_until).min();
        let until = stale.or(Some(since + self.grace).filter(|&end| now < end));
        let is_absent = stale.is_some() || self.first_in(view, Phase::Lost).is_some();
        Excuse { exclusion: until.is_some(), repairs: until.is_some() && is_absent, until }
    }

    /// Whether a task that it reads has yet to be heard, and none has failed.
    fn awaits_a_task(&self, view: View) -> bool {
        let is_awaited = |&id: &ReplicaId| {
            view.phase(id) == Phase::Waiting && !view.is_heard(view.plan[id].task)
        };
        self.replicas.iter().any(is_awaited) && self.first_in(view, Phase::Expired).is_none()
    }

    /// Orders what has become chosen, and tells when the rule must run again if nothing changes.
    pub fn run(
        &mut self,
        rule: &Rule,
        view: View,
        (now, starting): (Time, Option<Starting>),
        carry_out: &mut impl FnMut(Order),
    ) -> Time {
        let mut slots = std::mem::take(&mut self.slots);
        slots.iter_mut().for_each(|slot| slot.done = false);
        for of in self.moments(view) {
            let lasted = self.shortest_after(view, &of);
            let before = view.through(Lens::Moment { of, with_news: false });
            choose(rule, before, (now, lasted), &mut slots);
            slots.iter_mut().for_each(|slot| slot.chosen_before = slot.chosen);
            let view = view.through(Lens::Moment { of, with_news: true });
            choose(rule, view, (now, lasted), &mut slots);
            let differs = slots.iter().any(|slot| slot.chosen != slot.chosen_before);
            for (action, slot) in actions(rule, &mut slots) {
                // A third vote on a silence that two have carried is no second failure. To exclude
                // twice does no harm, though, and to be wrong about having done it would. And a
                // late vote that was not removed would keep its branch chosen for ever.
                let is_exclusion = action == Action::Exclude;
                let may_repeat = is_exclusion || renews(view.plan, action);
                slot.done |= slot.chosen && slot.chosen_before && !may_repeat;
                if (differs && !is_exclusion) || (is_exclusion && slot.chosen) {
                    slot.step(|| carry_out(Order { action, view, task: self.blame(view) }));
                }
            }
        }

        let excuse =
            starting.map_or_else(Excuse::default, |starting| self.excuse(view, now, starting));
        let is_unheard = (starting.is_some() || view.is_excluded()) && self.awaits_a_task(view);
        let mut again = choose(rule, view, (now, Duration::ZERO), &mut slots);
        for (action, slot) in actions(rule, &mut slots) {
            let is_new = slot.chosen && !slot.held;
            if is_new && excuse.covers(action) {
                again = again.min(excuse.until.unwrap_or(Time::NEVER));
            } else if !(is_new && is_unheard && must_wait(view, action)) {
                slot.step(|| carry_out(Order { action, view, task: self.blame(view) }));
            }
        }
        self.slots = slots;
        again
    }

    /// For how long all the expiries that were in force at a moment stayed so.
    fn shortest_after(&self, view: View, moment: &Expiry) -> Duration {
        let expiries = self.replicas.iter().filter_map(|&id| view.backbone[id].expiry);
        let in_force = expiries.filter(|expiry| expiry.covers(moment));
        in_force.filter_map(|expiry| expiry.length_after(moment)).min().unwrap_or_default()
    }

    /// The expiries at whose start both a newly learnt one and an ended one were in force. Where
    /// all in force are still open, the present shows as much.
    fn moments<'a>(&'a self, view: View<'a>) -> impl Iterator<Item = Expiry> + 'a {
        let expiries = move || {
            self.replicas.iter().filter_map(move |&id| Some((id, view.backbone[id].expiry?)))
        };
        let possible = expiries().any(|(id, _)| view.backbone.is_news(id))
            && expiries().any(|(_, expiry)| !expiry.is_open());
        let candidates = expiries().take_while(move |_| possible).map(|(_, expiry)| expiry);
        candidates.filter(move |&moment| {
            let in_force = || expiries().filter(move |(_, expiry)| expiry.covers(&moment));
            in_force().any(|(id, _)| view.backbone.is_news(id))
                && in_force().any(|(_, expiry)| !expiry.is_open())
        })
    }
}

impl Slot {
    /// Moves on to the view in hand. An action is ordered at most once in a run.
    fn step(&mut self, order: impl FnOnce()) {
        if self.chosen && !self.held && !std::mem::replace(&mut self.done, true) {
            order();
        }
        self.held = self.chosen;
    }
}

/// Marks the actions that are chosen in the view, and tells when a `For` will next come true. Only
/// the present starts and stops their time. A guard that the news makes true of a past moment has
/// held for as long as that moment's expiries `lasted`.
fn choose(rule: &Rule, view: View, (now, lasted): (Time, Duration), slots: &mut [Slot]) -> Time {
    let slots = std::cell::Cell::from_mut(slots).as_slice_of_cells();
    slots.iter().for_each(|slot| slot.update(|slot| Slot { chosen: false, ..slot }));
    let mut soonest = Time::NEVER;
    let has_held = |at: usize, holds: bool, duration: Duration| {
        let since = holds.then(|| slots[at].get().since.unwrap_or(now));
        let ripe = since.map_or(Time::NEVER, |since| since + duration);
        match view.lens {
            Lens::Moment { with_news: false, .. } => {
                slots[at].update(|slot| Slot { held_before: holds, ..slot })
            }
            Lens::Moment { .. } if holds && !slots[at].get().held_before => {
                return now >= ripe || lasted >= duration;
            }
            Lens::Present => {
                slots[at].update(|slot| Slot { since, ..slot });
                soonest = soonest.min(if now < ripe { ripe } else { Time::NEVER });
            }
            _ => {}
        }
        now >= ripe
    };
    rule.run(&view, has_held, |at, _| slots[at].update(|slot| Slot { chosen: true, ..slot }));
    soonest
}

fn actions<'a>(
    rule: &'a Rule,
    slots: &'a mut [Slot],
) -> impl Iterator<Item = (Action, &'a mut Slot)> {
    rule.code().iter().zip(slots).filter_map(|(instruction, slot)| match *instruction {
        Instruction::Act(action) => Some((action, slot)),
        _ => None,
    })
}

/// To a daemon that has just begun, a healthy task is not running until its first beat. That is no
/// reason to do anything to a task, except to start the very one that is awaited.
fn must_wait(view: View, action: Action) -> bool {
    match action {
        Action::Start(target) => {
            let is_needed = |&id: &ReplicaId| !view.plan[view.plan[id].task].optional;
            !view
                .plan
                .replicas_of(target)
                .filter(is_needed)
                .any(|id| view.phase(id) == Phase::Waiting)
        }
        Action::Isolate(Entity::Node(_)) => false,
        _ => matches!(action, Action::Stop(_) | Action::Restart(_) | Action::Isolate(_)),
    }
}

/// Whether all that the action does is to have replicas count again.
fn renews(plan: &Plan, action: Action) -> bool {
    match action {
        Action::Remove(..) => true,
        Action::Start(target) | Action::Restart(target) => {
            plan.members(target).all(|member| matches!(member, Entity::Watchdog(_)))
        }
        _ => false,
    }
}

/// Whether the action excludes this node, with the plant or alone.
fn excludes(plan: &Plan, action: Action) -> bool {
    match action {
        Action::Isolate(Entity::Node(node)) | Action::Reboot(node) => node == plan.node.id,
        _ => action == Action::Exclude,
    }
}

/// The places at which a rule can exclude this node.
fn exclusions(plan: &Plan, rule: &Rule) -> impl Iterator<Item = usize> {
    let code = rule.code().iter().enumerate();
    code.filter(|(_, code)| matches!(code, Instruction::Act(action) if excludes(plan, *action)))
        .map(|(at, _)| at)
}

/// Whether the rule would exclude this node if the view stayed as it is.
pub fn would_exclude(rule: &Rule, view: View) -> bool {
    let mut would = false;
    rule.run(&view, |_, holds, _| holds, |_, action| would |= excludes(view.plan, action));
    would
}
