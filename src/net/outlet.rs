//! A socket that sends to one destination.
//!
//! Each destination has its own, because datagrams for a dead host wait for ARP at the expense of
//! their socket's buffer, and would crowd out those for the living.

use std::io;
use std::net::{SocketAddrV4, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};

use socket2::SockRef;

use super::{Interface, udp_socket};

#[derive(Debug)]
pub struct Outlet {
    socket: UdpSocket,
    destination: SocketAddrV4,
    /// Until it has an interface, multicast would follow the default route to the wrong network.
    ready: AtomicBool,
}

impl Outlet {
    pub fn new(destination: SocketAddrV4) -> io::Result<Outlet> {
        let ready = AtomicBool::new(!destination.ip().is_multicast());
        Ok(Outlet { socket: udp_socket()?.into(), destination, ready })
    }

    /// Sends multicast through this interface from now on, or not at all.
    pub fn aim(&self, interface: Option<Interface>) -> io::Result<()> {
        if let Some(interface) = interface {
            SockRef::from(&self.socket).set_multicast_if_v4(&interface.address)?;
        }
        self.ready.store(interface.is_some(), Ordering::Release);
        Ok(())
    }

    pub fn send(&self, datagram: &[u8]) -> io::Result<()> {
        if !self.ready.load(Ordering::Acquire) {
            return Err(io::ErrorKind::NetworkDown.into());
        }
        self.socket.send_to(datagram, self.destination).map(drop)
    }

    /// Replies arrive here.
    pub fn socket(&self) -> &UdpSocket {
        &self.socket
    }
}
