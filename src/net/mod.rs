//! UDP sockets, as the daemon and its clients both use them. All are non-blocking.
//!
//! A socket is opened once and needs no interface for that. What ties it to an interface is set
//! afterwards, and set anew whenever the interface appears, is recreated or changes its address.

mod interface;
mod listener;
mod outlet;

use socket2::{Domain, Socket, Type};

pub use interface::Interface;
pub use listener::Listener;
pub use outlet::Outlet;

use crate::plan::Network;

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
    pub group: std::net::SocketAddrV4,
    pub interface: Option<String>,
}

impl std::fmt::Display for GroupLink {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "group {}", self.group)?;
        self.interface.iter().try_for_each(|interface| write!(f, " on {interface}"))
    }
}
