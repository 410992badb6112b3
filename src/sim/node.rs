//! One machine: a daemon that may be running, and the store and outputs that outlast it.

use std::sync::Arc;

use super::{SECRET, clock_of};
use crate::engine::{Beat, Deed, Effects, Engine, Event, Memory, Past};
use crate::id::Name;
use crate::plan::{OutputSet, Plan};
use crate::pulse::Pulse;
use crate::time::Time;
use crate::wire::{Endpoint, Keys};

pub struct Node {
    pub plan: Arc<Plan>,
    /// What the next start will find.
    pub stored: (Memory, Past),
    pub trace: Trace,
    daemon: Option<Daemon>,
}

struct Daemon {
    engine: Engine,
    endpoint: Option<Endpoint>,
}

pub(super) fn endpoint_for(plan: &Plan, incarnation: u64) -> Option<Endpoint> {
    let keys = Keys { sealing: SECRET, other: None };
    plan.cluster.as_ref().map(|cluster| Endpoint::new(plan, cluster, &keys, incarnation))
}

/// Through the bytes of a handover, as two daemons do it.
#[cfg(test)]
pub(super) fn upgrade(
    plan: &Arc<Plan>,
    (engine, endpoint): (&mut Engine, &mut Option<Endpoint>),
    now: Time,
    effects: &mut dyn Effects,
) {
    let sent = (engine.will(now), endpoint.as_ref().map(Endpoint::proofs));
    let (will, proofs): (_, Option<_>) =
        serde_json::from_slice(&serde_json::to_vec(&sent).unwrap()).unwrap();
    *engine = crate::engine::Revival::new(plan.clone()).read(will).unwrap().finish(effects);
    *endpoint = endpoint_for(plan, engine.announcement().incarnation);
    endpoint.iter_mut().zip(proofs).for_each(|(endpoint, proofs)| endpoint.inherit(proofs));
}

/// The effects so far, by the world's time.
#[derive(Default)]
pub struct Trace {
    now: Time,
    pub effects: Vec<(Time, Effect)>,
}

#[derive(Debug)]
pub enum Effect {
    /// These outputs are at run, and the others safe.
    Drive(OutputSet),
    Order(Deed),
    Record(Box<Event>),
}

impl Effects for Trace {
    fn drive(&mut self, running: OutputSet) {
        self.effects.push((self.now, Effect::Drive(running)));
    }

    fn order(&mut self, deed: Deed) {
        self.effects.push((self.now, Effect::Order(deed)));
    }

    fn record(&mut self, event: Event) {
        self.effects.push((self.now, Effect::Record(Box::new(event))));
    }
}

impl Node {
    pub(super) fn new(plan: Arc<Plan>) -> Node {
        Node {
            plan,
            stored: (Memory::default(), Past::Clean),
            trace: Trace::default(),
            daemon: None,
        }
    }

    pub(super) fn set_clock(&mut self, now: Time) {
        self.trace.now = now;
    }

    fn clock(&self) -> Time {
        clock_of(self.plan.node.id, self.trace.now)
    }

    pub(super) fn start(&mut self, incarnation: u64) {
        self.kill();
        let (plan, now) = (&self.plan, self.clock());
        let engine =
            Engine::new(plan.clone(), self.stored.clone(), incarnation, now, &mut self.trace);
        self.daemon = Some(Daemon { engine, endpoint: endpoint_for(plan, incarnation) });
    }

    #[cfg(test)]
    pub fn reload(&mut self, plan: Plan) {
        let (plan, now) = (Arc::new(plan), self.clock());
        if let Some(Daemon { engine, endpoint }) = &mut self.daemon {
            let mut successor = crate::engine::Successor::new(plan.clone(), &self.plan);
            successor.take_over(engine, now, &mut self.trace);
            let incarnation = engine.announcement().incarnation;
            let earlier = std::mem::replace(endpoint, endpoint_for(&plan, incarnation));
            endpoint.iter_mut().zip(&earlier).for_each(|(new, old)| new.take_over(old));
        }
        self.plan = plan;
    }

    #[cfg(test)]
    pub fn upgrade(&mut self) {
        let now = self.clock();
        if let Some(Daemon { engine, endpoint }) = &mut self.daemon {
            upgrade(&self.plan, (engine, endpoint), now, &mut self.trace);
        }
    }

    pub fn kill(&mut self) {
        if let Some(Daemon { engine, .. }) = self.daemon.take() {
            let past = if engine.has_stopped() { Past::Clean } else { Past::Unclean };
            self.stored = (engine.memory().clone(), past);
        }
    }

    pub fn engine(&self) -> Option<&Engine> {
        self.daemon.as_ref().map(|daemon| &daemon.engine)
    }

    /// Calls the engine, if the daemon is running.
    pub fn ask<T>(
        &mut self,
        call: impl FnOnce(&mut Engine, Time, &mut dyn Effects) -> T,
    ) -> Option<T> {
        let now = self.clock();
        self.daemon.as_mut().map(|daemon| call(&mut daemon.engine, now, &mut self.trace))
    }

    pub(super) fn beat(&mut self, name: Name, Pulse { sign, phase }: Pulse) {
        if let Some(task) = self.plan.task_named(name.as_str()) {
            self.ask(|engine, now, effects| {
                phase.into_iter().for_each(|phase| engine.claim(now, task, None, phase, effects));
                engine.beat(now, task, Beat { stamp: None, sign, priority: 0 }, effects);
            });
        }
    }

    pub(super) fn receive(&mut self, datagram: &[u8]) -> Option<Vec<u8>> {
        let now = self.clock();
        let Daemon { engine, endpoint } = self.daemon.as_mut()?;
        endpoint
            .as_mut()?
            .receive((now, 0), datagram, engine, &mut self.trace)
            .map(|reply| reply.to_vec())
    }

    /// Gives the datagrams for the group.
    pub(super) fn turn(&mut self) -> Vec<Vec<u8>> {
        let (now, mut datagrams) = (self.clock(), Vec::new());
        let Some(Daemon { engine, endpoint }) = &mut self.daemon else { return datagrams };
        engine.advance(now, &mut self.trace);
        if let Some(endpoint) = endpoint {
            endpoint.announce(now, engine, |datagram| datagrams.push(datagram.to_vec()));
        }
        if engine.has_stopped() {
            self.kill();
        }
        datagrams
    }

    /// By the world's time.
    pub(super) fn next_due(&self) -> Time {
        let Some(Daemon { engine, endpoint }) = &self.daemon else { return Time::NEVER };
        let due = endpoint.iter().map(Endpoint::next_due).fold(engine.next_due(), Time::min);
        if due == Time::NEVER { due } else { self.trace.now + (due - self.clock()) }
    }
}
