//! UDP sockets, as the daemon and its clients both use them. All are non-blocking.
//!
//! A socket is opened once and needs no interface for that. What ties it to an interface is set
//! afterwards, and set anew whenever the interface appears, is recreated or changes its address.

#[cfg(feature = "daemon")]
mod arrival;
mod interface;
mod listener;
mod outlet;

use std::collections::BTreeMap;
use std::net::SocketAddrV4;

use socket2::{Domain, Socket, Type};

#[cfg(feature = "daemon")]
pub use arrival::{Arrival, Arrivals};
pub use interface::{Interface, is_interface_name};
pub use listener::Listener;
pub use outlet::Outlet;

use crate::id::NodeId;

/// Where datagrams go. With no group, every node has an entry in `peers`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Network {
    pub group: Option<SocketAddrV4>,
    /// The group is used on all of these at once; with none, where the routing table says.
    pub interfaces: Vec<String>,
    /// A node listens on each of its addresses.
    pub peers: BTreeMap<NodeId, Vec<SocketAddrV4>>,
}

fn udp_socket() -> std::io::Result<Socket> {
    Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)
}

/// Each use of the group: on a named interface, or where the routing table says.
pub fn group_links(network: &Network) -> Vec<GroupLink> {
    let Some(group) = network.group else { return Vec::new() };
    let named = network.interfaces.iter().cloned().map(Some);
    let routed = network.interfaces.is_empty().then_some(None);
    named.chain(routed).map(|interface| GroupLink { group, interface }).collect()
}

#[derive(Clone, Debug)]
pub struct GroupLink {
    pub group: SocketAddrV4,
    pub interface: Option<String>,
}

impl std::fmt::Display for GroupLink {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "group {}", self.group)?;
        self.interface.iter().try_for_each(|interface| write!(f, " on {interface}"))
    }
}
