//! Replicas, the backbone, the vote and the latch: all that a node decides.
//!
//! The engine is pure. Time and events come in as arguments and effects go out through
//! [`Effects`]; it reads no clock, and after [`Engine::new`] it does not allocate. Each event
//! carries the time at which it happened, and the caller hands over all that happened up to `now`
//! before it calls [`Engine::advance`], so that its own lateness makes no miss and hides none (S2).

mod backbone;
mod effect;
mod exclusion;
mod expiry;
mod gossip;
mod latch;
mod ledger;
mod message;
mod operator;
mod outputs;
mod peers;
mod phase;
mod replica;
mod rules;
mod timers;
mod trip;
mod view;

use std::sync::Arc;

use backbone::Backbone;
use exclusion::{Exclusion, Step};
use rules::{Order, Rules};
use view::{Lens, View};

use crate::id::{OutputId, ReplicaId, Tag, TaskId};
use crate::plan::{Plan, Rejoin};
use crate::rcode::Action;
use crate::time::Time;

pub use effect::{Counters, Effects, Event, Loss, Memory, Past, ResetBy};
pub use expiry::{Expiry, Stamp};
pub use ledger::{Ledger, Mark, Tally};
pub use message::{Announcement, Beat, Report, Stance};
pub use operator::{Refusal, Released};
pub use peers::Peers;
pub use phase::{Phase, State};
pub use replica::Replica;
pub use trip::{Ballot, Cause, Scope, Trip};

#[derive(Debug)]
pub struct Engine {
    plan: Arc<Plan>,
    digest: Tag,
    incarnation: u64,
    backbone: Backbone,
    rules: Rules,
    peers: Peers,
    exclusion: Exclusion,
    /// The state in which the last step left the node.
    settled: State,
    /// The plant has been seen running, which ends the start grace.
    hurried: bool,
    /// An output that cannot be driven.
    failed_output: Option<OutputId>,
}

impl Engine {
    /// `incarnation` is random. The outputs are safe, and stay so until the first `advance`.
    pub fn new(
        plan: Arc<Plan>,
        (memory, past): (Memory, Past),
        incarnation: u64,
        now: Time,
        effects: &mut dyn Effects,
    ) -> Engine {
        let mut step = Step { plan: &plan, now, effects };
        let exclusion = Exclusion::new(&mut step, memory, past, incarnation as u32);
        Engine {
            digest: plan.digest(),
            incarnation,
            backbone: Backbone::new(&plan, now),
            rules: Rules::new(&plan),
            peers: Peers::new(&plan),
            settled: exclusion.state(),
            exclusion,
            hurried: false,
            failed_output: None,
            plan,
        }
    }

    pub fn state(&self) -> State {
        self.exclusion.state()
    }

    pub fn memory(&self) -> &Memory {
        &self.exclusion.memory
    }

    pub fn replicas(&self) -> &[Replica] {
        self.backbone.replicas()
    }

    pub fn peers(&self) -> &Peers {
        &self.peers
    }

    /// When [`Engine::advance`] next has something to do.
    pub fn next_due(&self) -> Time {
        let peer = self.peers.soonest_lost().map_or(Time::NEVER, |(due, _)| due);
        let output = self.exclusion.outputs().next_step(&self.plan);
        self.backbone.soonest().min(self.rules.soonest()).min(peer).min(output)
    }

    /// Nothing more is to come from before `now`.
    pub fn advance(&mut self, now: Time, effects: &mut dyn Effects) {
        self.step(now, effects, |engine, step| {
            while let Some((_, node)) = engine.peers.soonest_lost().filter(|&(due, _)| due <= now) {
                engine.lose_peer(step, node, Loss::Silent);
            }
            while let Some(id) = engine.backbone.pop_due(now) {
                let plan = step.plan;
                match plan[id].node == plan.node.id {
                    true => engine.time(step, id, |replica| replica.expire(&plan[plan[id].task])),
                    false => engine.backbone.update(plan, id, Replica::lose),
                }
            }
            engine.exclusion.drive(step);
        });
    }

    pub fn beat(&mut self, heard: Time, task: TaskId, beat: Beat, effects: &mut dyn Effects) {
        self.step(heard, effects, |engine, step| {
            let plan = step.plan;
            for id in plan.own_replicas(task) {
                engine.time(step, id, |replica| replica.hear(&plan[task], heard, beat));
            }
        });
    }

    /// An authentic beat has come that may be a recording, and the task has been challenged.
    pub fn await_proof(&mut self, seen: Time, task: TaskId) {
        let plan = &*self.plan;
        for id in plan.own_replicas(task) {
            self.backbone.update(plan, id, |replica| replica.await_proof(&plan[task], seen));
        }
    }

    /// The task's queue was found full, so beats may have been turned away until `now`. That was
    /// this node's doing, and is not held against the task.
    pub fn forgive_until(&mut self, now: Time, task: TaskId) {
        let plan = &*self.plan;
        for id in plan.own_replicas(task) {
            self.backbone.update(plan, id, |replica| {
                if replica.phase == Phase::Ok {
                    replica.due = replica.due.max(now + plan[task].deadline);
                }
            });
        }
    }

    /// An output cannot be driven, or all can again.
    pub fn output_failed(
        &mut self,
        now: Time,
        output: Option<OutputId>,
        effects: &mut dyn Effects,
    ) {
        self.step(now, effects, |engine, _| engine.failed_output = output);
    }

    /// Changes one of this node's replicas, and records what that says of its task.
    fn time(&mut self, step: &mut Step, id: ReplicaId, change: impl FnOnce(&mut Replica)) {
        let before = self.backbone[id];
        self.backbone.update(step.plan, id, change);
        let (after, task) = (&self.backbone[id], step.plan[id].task);
        if step.plan.own_replicas(task).next() != Some(id) {
            return;
        }
        let signed_off = |replica: &Replica| replica.last.is_some_and(|beat| beat.signs_off);
        let missed = after.misses != before.misses;
        self.exclusion.memory.counters.misses += u64::from(missed);
        if signed_off(after) && !signed_off(&before) {
            step.effects.record(Event::SignedOff { task });
        } else if missed {
            step.effects.record(Event::Missed { task, ever_heard: before.last.is_some() });
        }
        if after.phase == Phase::Ok && (missed || before.phase == Phase::Expired) {
            let late = after.expiry.and_then(|expiry| expiry.length).unwrap_or_default();
            step.effects.record(Event::Returned { task, late });
        }
    }

    /// Applies an event, and then all that follows from it.
    fn step<T>(
        &mut self,
        now: Time,
        effects: &mut dyn Effects,
        event: impl FnOnce(&mut Engine, &mut Step) -> T,
    ) -> T {
        let plan = Arc::clone(&self.plan);
        let step = &mut Step { plan: &plan, now, effects };
        let result = event(self, step);
        self.obey_rules(step);
        if self.may_rejoin() {
            self.exclusion.reset(step, ResetBy::Rejoining, &self.peers);
            self.obey_rules(step);
        }
        if self.rules.allow_start() {
            self.exclusion.try_start(step, &self.peers);
        }
        if !self.hurried && (self.state() == State::Running || self.peers.any_runs()) {
            self.end_start_grace(step);
        }
        self.note_state();
        result
    }

    fn note_state(&mut self) {
        match (std::mem::replace(&mut self.settled, self.exclusion.state()), self.state()) {
            (before, after) if before == after => {}
            (State::Running, _) => self.peers.withdraw_vouches(),
            (_, State::Starting) => self.rules.decide_anew(&self.plan),
            _ => {}
        }
    }

    fn obey_rules(&mut self, step: &mut Step) {
        self.note_state();
        if let Some(output) =
            self.failed_output.filter(|_| self.exclusion.latch().local_mark().is_none())
        {
            self.exclusion.trip_node(step, Cause::OutputFailed { output: step.plan[output].name });
        }
        let view = View { plan: step.plan, backbone: &self.backbone, lens: Lens::Present };
        let (exclusion, peers) = (&mut self.exclusion, &self.peers);
        self.rules.run(view, step.now, exclusion.stage(), |order| {
            match (order.action, order.task) {
                (Action::Exclude, _) if step.plan.latches() => {
                    exclusion.trip_by_rule(step, cause_of(&order), peers);
                }
                (Action::Warn(crate::rcode::Entity::Task(task)), _)
                | (Action::Exclude, Some(task)) => {
                    step.effects.record(Event::Warned { task });
                }
                _ => {}
            }
        });
        self.backbone.mark_seen();
        self.exclusion.count_motion(step, &self.peers);
        self.note_state();
    }

    fn may_rejoin(&self) -> bool {
        // An output that fails on every start would otherwise be started for ever.
        let passing = |(scope, trip): (Scope, &Trip)| {
            scope == Scope::Node && !matches!(trip.cause, Cause::OutputFailed { .. })
        };
        self.state() == State::Excluded
            && self.plan.cluster.as_ref().is_some_and(|cluster| cluster.rejoin == Rejoin::Auto)
            && self.exclusion.latch().trips().all(passing)
            && self.peers.majority_vouches()
            && self.standing_cause().is_none()
    }

    /// A running plant depends on its tasks, so from now on they have only their deadline.
    fn end_start_grace(&mut self, step: &Step) {
        self.hurried = true;
        let plan = step.plan;
        let tasks = plan.task_ids();
        for task in tasks.filter(|&task| self.rules.can_exclude_for(plan, task)) {
            for id in plan.own_replicas(task) {
                self.backbone.update(plan, id, |replica| {
                    if replica.phase == Phase::Waiting {
                        replica.due = replica.due.min(step.now + plan[task].deadline);
                    }
                });
            }
        }
    }

    fn view(&self) -> View<'_> {
        View { plan: &self.plan, backbone: &self.backbone, lens: Lens::Present }
    }
}

fn cause_of(order: &Order) -> Cause {
    let plan = order.view.plan;
    let Some(task) = order.task else { return Cause::Unknown };
    let ballot = |&id: &ReplicaId| Ballot { node: plan[id].node, phase: order.view.phase(id) };
    Cause::Vote { task: plan[task].name, votes: plan[task].replicas.iter().map(ballot).collect() }
}
