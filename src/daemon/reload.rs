//! Changing the plan as a transaction. All that can fail, block or allocate is done here first; the
//! loop then swaps one [`Replacement`] in between two turns, and hands back the old parts.

use std::sync::Arc;

use mio::{Events, Registry};

use super::error::StartError;
use super::links::Links;
use super::setup::Setup;
use super::task_socket::Directory;
use super::task_sockets::TaskSockets;
use crate::engine::Successor;
use crate::net::{Listener, Outlet};
use crate::plan::Plan;
use crate::wire::Endpoint;

pub struct Replacement {
    pub engine: Successor,
    pub endpoint: Option<Endpoint>,
    pub tasks: TaskSockets,
    pub outlets: Vec<Arc<Outlet>>,
    pub events: Events,
}

/// What the office keeps of the loop's parts, to build their replacements.
pub struct Workshop {
    pub registry: Registry,
    pub sockets: Directory,
    /// Those of the group, which the keeper maintains.
    pub group_outlets: Vec<Arc<Outlet>>,
    pub listeners: Vec<Arc<Listener>>,
    pub incarnation: u64,
}

impl Workshop {
    /// If this fails, nothing of it remains.
    pub fn build(&mut self, old: &Plan, new: &Setup) -> Result<Box<Replacement>, StartError> {
        let plan = &new.plan;
        let mut outlets = self.group_outlets.clone();
        if let Some(cluster) = &plan.cluster {
            outlets.extend(Links::peer_outlets(&cluster.network, plan.node.id)?);
        }
        let tasks = TaskSockets::open(new, &mut self.sockets, &self.registry)?;
        Ok(Box::new(Replacement {
            engine: Successor::new(plan.clone(), old),
            endpoint: new.endpoint(self.incarnation),
            events: tasks.room_for_events(),
            tasks,
            outlets,
        }))
    }
}
