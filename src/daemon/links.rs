//! The daemon's UDP sockets, read as one stream in the order of arrival.
//!
//! The order matters with two networks: beats that one of them lost must be seen, on the other,
//! before the next that it delivered, or they would look like a gap.

use std::io;
use std::net::SocketAddrV4;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use nix::sys::eventfd::EventFd;

use super::error::StartError;
use crate::id::NodeId;
use crate::net::{Arrival, Arrivals, GroupLink, Listener, Outlet, group_links};
use crate::plan::Network;
use crate::sys::datagram::Datagram;
use crate::time::Time;
use crate::wire::{DATAGRAM_LIMIT, MAGIC};

/// The group on one interface, as the keeper maintains it.
pub struct Membership {
    pub link: GroupLink,
    pub listener: Arc<Listener>,
    pub outlet: Arc<Outlet>,
}

#[derive(Default)]
pub struct Links {
    inlets: Vec<Inlet>,
    pub outlets: Vec<Arc<Outlet>>,
    /// Rings the keeper.
    pub keeper: Option<Arc<EventFd>>,
}

struct Inlet {
    listener: Arc<Listener>,
    /// It has not been found empty since the poll last named it.
    readable: bool,
    /// What `buffer` holds, read but not yet handed on.
    next: Option<Arrival>,
    buffer: Box<[u8; DATAGRAM_LIMIT]>,
}

/// What each link is called, by its number.
pub fn names(network: &Network, node: NodeId) -> Vec<String> {
    let unicast = own_addresses(network, node).map(|address| format!("address {address}"));
    group_links(network).iter().map(GroupLink::to_string).chain(unicast).collect()
}

fn own_addresses(network: &Network, node: NodeId) -> impl Iterator<Item = SocketAddrV4> {
    network.peers.get(&node).into_iter().flatten().copied()
}

impl Links {
    /// `inherited` are the sockets of another daemon's listeners, or none.
    pub fn open(
        network: &Network,
        node: NodeId,
        inherited: Vec<OwnedFd>,
    ) -> Result<(Links, Vec<Membership>), StartError> {
        let (mut links, mut memberships) = (Links::default(), Vec::new());
        let mut inherited = inherited.into_iter();
        for link in group_links(network) {
            let (listener, outlet) =
                (links.listen(link.group, inherited.next())?, Arc::new(Outlet::new(link.group)?));
            links.outlets.push(outlet.clone());
            memberships.push(Membership { link, listener, outlet });
        }
        for address in own_addresses(network, node) {
            links.listen(address, inherited.next())?;
        }
        links.outlets.extend(Links::peer_outlets(network, node)?);
        Ok((links, memberships))
    }

    pub fn peer_outlets(network: &Network, node: NodeId) -> io::Result<Vec<Arc<Outlet>>> {
        let addresses =
            network.peers.iter().filter(|(id, _)| **id != node).flat_map(|(_, all)| all);
        addresses.map(|&address| Outlet::new(address).map(Arc::new)).collect()
    }

    fn listen(
        &mut self,
        address: SocketAddrV4,
        inherited: Option<OwnedFd>,
    ) -> Result<Arc<Listener>, StartError> {
        let listener = Arc::new(match inherited {
            Some(socket) => Listener::inherit(address, socket),
            None => {
                Listener::new(address, MAGIC).map_err(|error| StartError::Listen(address, error))?
            }
        });
        let buffer = Box::new([0; _]);
        self.inlets.push(Inlet { listener: listener.clone(), readable: false, next: None, buffer });
        Ok(listener)
    }

    pub fn listeners(&self) -> impl Iterator<Item = &Arc<Listener>> {
        self.inlets.iter().map(|inlet| &inlet.listener)
    }

    /// Whether a datagram has been taken from its socket, and not yet handed on.
    pub fn holds_datagram(&self) -> bool {
        self.inlets.iter().any(|inlet| inlet.next.is_some())
    }

    pub fn mark_readable(&mut self, link: usize) {
        self.inlets[link].readable = true;
    }

    /// Whether something is left for the next turn, of which the poll will not tell again.
    pub fn has_backlog(&self) -> bool {
        self.inlets.iter().any(|inlet| inlet.readable)
    }

    /// Hands on all that arrived up to `now`, and sends back what `take` gives. However hard a
    /// flood presses, that is no more than the sockets' buffers hold. Tells how many there were.
    pub fn drain<Reply: AsRef<[u8]>>(
        &mut self,
        arrivals: &Arrivals,
        now: Time,
        mut take: impl FnMut((Time, usize), &[u8]) -> Option<Reply>,
    ) -> usize {
        let mut count = 0;
        loop {
            for inlet in
                self.inlets.iter_mut().filter(|inlet| inlet.readable && inlet.next.is_none())
            {
                inlet.next = arrivals.receive(inlet.listener.socket(), &mut *inlet.buffer);
                inlet.readable = inlet.next.is_some();
            }
            let waiting = self.inlets.iter().enumerate();
            let first =
                waiting.filter_map(|(link, inlet)| Some((inlet.next.as_ref()?.at, link))).min();
            let Some((at, link)) = first.filter(|&(at, _)| at <= now) else { return count };
            let inlet = &mut self.inlets[link];
            let Some(Arrival { datagram: Datagram { length, source, .. }, .. }) = inlet.next.take()
            else {
                return count;
            };
            count += 1;
            if let (Some(reply), Some(source)) = (take((at, link), &inlet.buffer[..length]), source)
            {
                // A reply that is lost is asked for again by the next beat.
                let _ = inlet.listener.socket().send_to(reply.as_ref(), source);
            }
        }
    }

    /// Has the group joined anew.
    pub fn renew(&self) {
        // It fails only if it has been rung beyond counting.
        let _ = self.keeper.as_ref().map(|keeper| keeper.write(1));
    }

    /// A link that fails to send shows in status as a peer that is not heard on it.
    pub fn broadcast(&self, datagram: &[u8]) {
        for outlet in &self.outlets {
            let _ = outlet.send(datagram);
        }
    }
}
