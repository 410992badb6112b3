//! Runs the rules that a change of the backbone touches, and tells which actions it has newly
//! chosen.
//!
//! A rule is run on the present, and on each past moment that a newly learnt expiry belongs to.
//! So K expiries that were in force together carry, even if one had ended before the last was
//! known here (S3).

use std::time::Duration;

use super::expiry::Expiry;
use super::phase::Phase;
use super::timers::Timers;
use super::view::{Lens, View};
use crate::id::{ReplicaId, RuleId, TaskId};
use crate::plan::Plan;
use crate::rcode::{Action, Instruction, Rule};
use crate::time::Time;
use crate::worklist::Worklist;

#[derive(Debug)]
pub struct Rules {
    states: Vec<RuleState>,
    /// For each task, the rules that read its replicas.
    readers: Vec<Vec<RuleId>>,
    pending: Worklist,
    /// For each rule, when its excuse runs out.
    timers: Timers,
    /// How many rules keep the node from starting. Kept up only while it is not running.
    doubters: usize,
}

#[derive(Debug)]
struct RuleState {
    reads: Vec<ReplicaId>,
    /// The shortest start grace of the tasks that it reads.
    grace: Duration,
    /// One for each instruction.
    marks: Vec<Marks>,
    doubts: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Marks {
    /// The action is chosen at present, and has been carried out.
    held: bool,
    /// The action has been carried out for the change in hand, or for the same silence before.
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

/// How far the node has come.
#[derive(Clone, Copy)]
pub enum Stage {
    StartingSince(Time),
    Running,
    Halted,
}

impl Rules {
    pub fn new(plan: &Plan) -> Rules {
        let states: Vec<_> =
            plan.program.rules().iter().map(|rule| RuleState::new(plan, rule)).collect();
        let mut readers = vec![Vec::new(); plan.tasks.len()];
        for (place, state) in states.iter().enumerate() {
            for &replica in &state.reads {
                readers[plan[replica].task.index()].push(RuleId::at(place));
            }
        }
        readers.iter_mut().for_each(Vec::dedup);
        let (pending, timers) = (Worklist::new(states.len()), Timers::new(states.len()));
        let mut rules = Rules { states, readers, pending, timers, doubters: 0 };
        rules.decide_anew(plan);
        rules
    }

    /// Has every rule run again, and any exclusion that it still chooses ordered again.
    pub fn decide_anew(&mut self, plan: &Plan) {
        for (place, state) in self.states.iter_mut().enumerate() {
            self.pending.insert(place);
            for at in exclusions(&plan.program[RuleId::at(place)]) {
                state.marks[at].held = false;
            }
        }
    }

    pub fn soonest(&self) -> Time {
        self.timers.soonest()
    }

    pub fn allow_start(&self) -> bool {
        self.doubters == 0
    }

    /// Whether some rule that reads the task can exclude.
    pub fn can_exclude_for(&self, plan: &Plan, task: TaskId) -> bool {
        let mut readers = self.readers[task.index()].iter();
        readers.any(|&rule| exclusions(&plan.program[rule]).next().is_some())
    }

    /// The first rule that is choosing to exclude, by the task most to blame.
    pub fn excluding(&self, view: View) -> Option<Option<TaskId>> {
        let mut rules = view.plan.program.rules().iter().zip(&self.states);
        let (_, state) =
            rules.find(|(rule, state)| exclusions(rule).any(|at| state.marks[at].held))?;
        Some(state.blame(view))
    }

    pub fn run(&mut self, view: View, now: Time, stage: Stage, mut carry_out: impl FnMut(Order)) {
        for replica in view.backbone.changed() {
            for rule in &self.readers[view.plan[replica].task.index()] {
                self.pending.insert(rule.index());
            }
        }
        while let Some(place) = self.timers.pop(now) {
            self.pending.insert(place);
        }
        self.pending.sort();
        for &place in self.pending.as_slice() {
            let (rule, state) = (&view.plan.program[RuleId::at(place)], &mut self.states[place]);
            let excuse = state.excuse(view, stage).filter(|&until| now < until);
            self.timers.set(place, excuse.unwrap_or(Time::NEVER));
            state.run(rule, view, excuse.is_some(), &mut carry_out);
            if !matches!(stage, Stage::Running) {
                self.doubters -= usize::from(state.doubts);
                state.doubts = chooses_exclusion(rule, view.through(Lens::Doubting));
                self.doubters += usize::from(state.doubts);
            }
        }
        self.pending.clear();
    }
}

impl RuleState {
    fn new(plan: &Plan, rule: &Rule) -> RuleState {
        let mut reads = Vec::new();
        for entity in rule.code().iter().filter_map(|instruction| instruction.reads()) {
            reads.extend(plan.replicas_of(entity));
        }
        reads.sort_unstable();
        reads.dedup();
        let graces = reads.iter().map(|&id: &ReplicaId| plan[plan[id].task].start_grace);
        RuleState {
            grace: graces.min().unwrap_or_default(),
            reads,
            marks: vec![Marks::default(); rule.code().len()],
            doubts: false,
        }
    }

    fn first_in(&self, view: View, phase: Phase) -> Option<ReplicaId> {
        self.reads.iter().copied().find(|&id| view.phase(id) == phase)
    }

    fn blame(&self, view: View) -> Option<TaskId> {
        let suspect = self.first_in(view, Phase::Expired).or(self.first_in(view, Phase::Lost));
        suspect.or(self.reads.first().copied()).map(|id| view.plan[id].task)
    }

    /// Machines do not boot together. While a node is starting, its outputs are safe anyway, so
    /// peers that are merely absent have the start grace before they latch it.
    fn excuse(&self, view: View, stage: Stage) -> Option<Time> {
        let Stage::StartingSince(since) = stage else { return None };
        let merely_absent = self.first_in(view, Phase::Lost).is_some()
            && self.first_in(view, Phase::Expired).is_none();
        merely_absent.then_some(since + self.grace)
    }

    fn run(&mut self, rule: &Rule, view: View, excused: bool, carry_out: &mut impl FnMut(Order)) {
        let mut marks = std::mem::take(&mut self.marks);
        marks.iter_mut().for_each(|marks| *marks = Marks { held: false, done: marks.held });
        // A third vote on a silence that two have carried is no second failure. To exclude twice
        // does no harm, though, and to be wrong about having done it would.
        for of in self.moments(view) {
            let before = view.through(Lens::Moment { of, with_news: false });
            rule.run(
                &before,
                |_, held, _| held,
                |at, action| marks[at].done |= action != Action::Exclude,
            );
        }
        let moments = self.moments(view).map(|of| Lens::Moment { of, with_news: true });
        for lens in moments.chain([Lens::Present]) {
            let (view, is_present) = (view.through(lens), matches!(lens, Lens::Present));
            rule.run(
                &view,
                |_, held, _| held,
                |at, action| {
                    if is_present && excused && action == Action::Exclude {
                        return;
                    }
                    marks[at].held |= is_present;
                    if !std::mem::replace(&mut marks[at].done, true) {
                        carry_out(Order { action, view, task: self.blame(view) });
                    }
                },
            );
        }
        self.marks = marks;
    }

    /// The expiries at whose start both a newly learnt one and an ended one were in force. Where
    /// all in force are still open, the present shows as much.
    fn moments<'a>(&'a self, view: View<'a>) -> impl Iterator<Item = Expiry> + 'a {
        let expiries =
            move || self.reads.iter().filter_map(move |&id| Some((id, view.backbone[id].expiry?)));
        let any_ended = expiries().any(|(_, expiry)| !expiry.is_open());
        let candidates = expiries().take_while(move |_| any_ended).map(|(_, expiry)| expiry);
        candidates.filter(move |&moment| {
            let in_force = || expiries().filter(move |(_, expiry)| expiry.covers(&moment));
            in_force().any(|(id, _)| view.backbone.is_news(id))
                && in_force().any(|(_, expiry)| !expiry.is_open())
        })
    }
}

/// The places at which a rule can exclude.
fn exclusions(rule: &Rule) -> impl Iterator<Item = usize> {
    let code = rule.code().iter().enumerate();
    code.filter(|(_, instruction)| **instruction == Instruction::Act(Action::Exclude))
        .map(|(at, _)| at)
}

fn chooses_exclusion(rule: &Rule, view: View) -> bool {
    let mut excludes = false;
    rule.run(&view, |_, held, _| held, |_, action| excludes |= action == Action::Exclude);
    excludes
}
