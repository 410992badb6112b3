//! A socket on which a daemon hears the group on one interface, or one unicast address.

use std::io;
use std::net::{SocketAddrV4, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{InterfaceIndexOrAddress, SockFilter, SockRef};

use super::{Interface, udp_socket};

/// The kernel doubles this, and charges some 800 bytes for a beat: a quarter of a second of 1,000
/// tasks at 100 ms. It also bounds the work that one turn of the loop can find waiting.
const RECEIVE_BUFFER: usize = 1 << 20;

/// Has the kernel drop what does not begin as our datagrams do, so that a storm of other traffic
/// takes neither the loop's time nor the room for beats.
fn only_beginning_with(magic: [u8; 3]) -> [SockFilter; 5] {
    use libc::{BPF_ABS, BPF_ALU, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_RSH, BPF_W};
    const UDP_HEADER: u32 = 8;
    let magic = u32::from_be_bytes([0, magic[0], magic[1], magic[2]]);
    [
        // A load beyond the end drops the datagram too.
        SockFilter::new((BPF_LD | BPF_W | BPF_ABS) as u16, 0, 0, UDP_HEADER),
        SockFilter::new((BPF_ALU | BPF_RSH) as u16, 0, 0, 8),
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, magic),
        // How many bytes to keep.
        SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX),
        SockFilter::new(BPF_RET as u16, 0, 0, 0),
    ]
}

#[derive(Debug)]
pub struct Listener {
    socket: UdpSocket,
    address: SocketAddrV4,
}

impl Listener {
    pub fn new(address: SocketAddrV4, magic: [u8; 3]) -> io::Result<Listener> {
        let socket = udp_socket()?;
        if address.ip().is_multicast() {
            socket.set_reuse_address(true)?;
            // Or it would also get the group from interfaces where other sockets have joined it.
            socket.set_multicast_all_v4(false)?;
        } else {
            // The address may come later than the daemon.
            socket.set_freebind_v4(true)?;
        }
        if setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err() {
            socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        }
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        socket.attach_filter(&only_beginning_with(magic))?;
        socket.bind(&address.into())?;
        Ok(Listener { socket: socket.into(), address })
    }

    /// `socket` is that of another process's listener for the address.
    pub fn inherit(address: SocketAddrV4, socket: OwnedFd) -> Listener {
        Listener { socket: socket.into(), address }
    }

    /// Moves the membership. Leaving first also drops the stale entry of a deleted interface, and
    /// makes the kernel report to the switches anew. This may block on the kernel's network lock.
    pub fn rejoin(&self, old: Option<Interface>, new: Option<Interface>) -> io::Result<()> {
        let (socket, group) = (SockRef::from(&self.socket), self.address.ip());
        let by_index = |interface: Interface| InterfaceIndexOrAddress::Index(interface.index);
        if let Some(old) = old {
            // It fails only where there is nothing to leave.
            let _ = socket.leave_multicast_v4_n(group, &by_index(old));
        }
        match new.map(|new| socket.join_multicast_v4_n(group, &by_index(new))) {
            // A socket that was inherited is a member already.
            Some(Err(error)) if error.kind() != io::ErrorKind::AddrInUse => Err(error),
            _ => Ok(()),
        }
    }

    pub fn socket(&self) -> &UdpSocket {
        &self.socket
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
