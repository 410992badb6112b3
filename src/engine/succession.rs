//! Changing the plan under a running engine.
//!
//! A successor is built, and matched to the old plan, wherever allocating is allowed. Taking over
//! then only copies, so it fits between two turns of the loop: no deadline moves and no output does.

use std::collections::HashMap;
use std::sync::Arc;

use super::Engine;
use super::directory::{Directory, Unit};
use super::effect::{Effects, Step};
use super::phase::Phase;
use crate::id::{ReplicaId, RuleId, Tag};
use crate::plan::Plan;
use crate::time::Time;

/// Until it has taken over it holds the next engine, and afterwards the last.
#[derive(Debug)]
pub struct Successor {
    engine: Engine,
    /// For each of the new plan's, what it was in the old one.
    replicas: Vec<Option<ReplicaId>>,
    units: Vec<Option<Unit>>,
    rules: Vec<Option<RuleId>>,
}

impl Successor {
    /// The two plans have the same node, and the same outputs in the same order.
    pub fn new(plan: Arc<Plan>, old: &Plan) -> Successor {
        let (engine, known) = (Engine::idle(plan.clone()), Directory::new(old));
        let rules = |plan: &Plan| (0..plan.program.rules().len()).map(RuleId::at);
        let old_rules: HashMap<Tag, RuleId> = rules(old).map(|id| (old.rule_tag(id), id)).collect();
        let same_kind =
            |unit: Unit, was: &Unit| unit.task(&plan).is_some() == was.task(old).is_some();
        let unit = |unit| {
            known.unit(engine.backbone.directory.tag(unit)).filter(|was| same_kind(unit, was))
        };
        Successor {
            replicas: plan.replicas.iter().map(|replica| known.replica(replica.tag)).collect(),
            units: Unit::all(&plan).map(unit).collect(),
            rules: rules(&plan).map(|id| old_rules.get(&plan.rule_tag(id)).copied()).collect(),
            engine,
        }
    }

    /// `engine` runs the old plan, and has been advanced to `now`.
    pub fn take_over(&mut self, engine: &mut Engine, now: Time, effects: &mut dyn Effects) {
        std::mem::swap(engine, &mut self.engine);
        let old = &self.engine;
        engine.step(now, effects, |engine, step| {
            let plan = step.plan;
            engine.incarnation = old.incarnation;
            engine.hurried = old.hurried;
            engine.leases_outlast = old.leases_outlast;
            engine.fault = old.fault;
            engine.input = old.input;
            engine.drill.take_over(&old.drill, step);
            engine.settled = old.settled;
            engine.reboot = old.reboot;
            engine.exclusion.take_over(&old.exclusion, plan);
            engine.peers.take_over(&old.peers);
            engine.backbone.begin(plan, now);
            for unit in Unit::all(plan) {
                self.carry_unit(engine, step, unit);
            }
            for id in plan.replica_ids() {
                self.carry_replica(engine, plan, id, now);
            }
            // The rules have seen all of this under the old plan.
            engine.backbone.mark_seen();
            plan.task_ids().for_each(|task| engine.backbone.touch(task));
            for (place, was) in self.rules.iter().enumerate() {
                if let Some(was) = *was {
                    engine.rules.take_over(RuleId::at(place), &old.rules, was);
                }
            }
        });
    }

    fn carry_unit(&self, engine: &mut Engine, step: &mut Step, unit: Unit) {
        let (plan, old) = (step.plan, &self.engine);
        let Some(was) = self.units[unit.index()] else { return };
        engine.backbone.annotate(plan, unit, |note| *note = *old.backbone.note(was));
        if let Some((task, was)) = unit.task(plan).zip(was.task(&old.plan)) {
            if plan[task].deadline == old.plan[was].deadline {
                engine.gaps[task.index()] = old.gaps[was.index()];
            }
            engine.recover(step, task, |recovery, case| {
                recovery.take_over(case, old.recoveries.of(was))
            });
        }
    }

    fn carry_replica(&self, engine: &mut Engine, plan: &Plan, id: ReplicaId, now: Time) {
        let (old, is_own) = (&self.engine, plan[id].node == plan.node.id);
        let old_task =
            self.units[Unit::from(plan[id].task).index()].and_then(|unit| unit.task(&old.plan));
        let was_heard = old_task.is_some_and(|task| {
            old.plan[task].replicas.iter().any(|&id| old.backbone[id].phase == Phase::Ok)
        });
        if let Some(was) = self.replicas[id.index()] {
            engine.audit.take_over(id, &old.audit, was);
        }
        engine.backbone.update(plan, id, |replica, duty| match self.replicas[id.index()] {
            Some(was) => {
                *replica = old.backbone[was];
                if is_own && replica.phase == Phase::Ok {
                    // A shorter deadline does not reach back to find fault with the gap in hand.
                    let added = duty.deadline.saturating_sub(old.plan[was].deadline);
                    replica.due = (replica.due + added).min(now + duty.deadline);
                } else if is_own && replica.phase == Phase::Off && !duty.optional && !duty.suspended
                {
                    replica.expect(duty, now, now + plan[plan[id].task].start_grace);
                }
            }
            None if is_own && duty.suspended => replica.retire(duty, now),
            // A task that is new to the plan has its start grace, a new replica of a live one not.
            None if is_own && was_heard => replica.hurry(now + duty.deadline),
            None => {}
        });
    }
}
