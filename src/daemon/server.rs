//! The control socket. It never waits for a client, so none can hold up another.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;

use mio::net::{UnixListener, UnixStream};
use mio::{Interest, Registry, Token};

use super::caller::Caller;
use crate::control::{Request, Response};

/// Beyond this the oldest connection is dropped: a client that means business is done at once.
const CONNECTIONS: usize = 64;
const REQUEST_LIMIT: usize = 4096;

pub struct Server {
    listener: UnixListener,
    /// The oldest first.
    connections: VecDeque<Connection>,
}

struct Connection {
    stream: UnixStream,
    request: Vec<u8>,
    /// What is left to send, once the request is whole.
    response: Option<VecDeque<u8>>,
}

/// There are so few connections that all are looked at whenever any is ready.
const READY: Token = Token(1);

impl Server {
    pub fn new(mut listener: UnixListener, registry: &Registry) -> io::Result<Server> {
        registry.register(&mut listener, READY, Interest::READABLE)?;
        Ok(Server { listener, connections: VecDeque::new() })
    }

    /// Does what can be done without waiting, and tells whether more clients may be queued.
    pub fn serve(
        &mut self,
        registry: &Registry,
        mut answer: impl FnMut(&Caller, Request) -> Response,
    ) -> bool {
        let newcomers = std::iter::from_fn(|| self.listener.accept().ok()).take(CONNECTIONS);
        let mut accepted = 0;
        for (mut stream, _) in newcomers {
            accepted += 1;
            if registry
                .register(&mut stream, READY, Interest::READABLE | Interest::WRITABLE)
                .is_ok()
            {
                self.connections.push_back(Connection {
                    stream,
                    request: Vec::new(),
                    response: None,
                });
            }
        }
        self.connections.retain_mut(|connection| {
            connection
                .advance(&mut answer)
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        });
        self.connections.drain(..self.connections.len().saturating_sub(CONNECTIONS));
        accepted == CONNECTIONS
    }
}

impl Connection {
    /// Succeeds once the whole response is sent.
    fn advance(&mut self, answer: &mut impl FnMut(&Caller, Request) -> Response) -> io::Result<()> {
        let response = match &mut self.response {
            Some(response) => response,
            None => {
                self.read_request()?;
                let response = match serde_json::from_slice(&self.request) {
                    Ok(request) => answer(&Caller::of(self.stream.as_fd())?, request),
                    Err(error) => Response::Refused(format!(
                        "the daemon does not understand the request: {error}"
                    )),
                };
                let mut line = serde_json::to_vec(&response)?;
                line.push(b'\n');
                self.response.insert(line.into())
            }
        };
        while !response.is_empty() {
            let sent = self.stream.write(response.as_slices().0)?;
            response.drain(..sent);
        }
        Ok(())
    }

    fn read_request(&mut self) -> io::Result<()> {
        let mut part = [0; 512];
        while !self.request.contains(&b'\n') && self.request.len() < REQUEST_LIMIT {
            match self.stream.read(&mut part)? {
                0 => break,
                length => self.request.extend_from_slice(&part[..length]),
            }
        }
        Ok(())
    }
}
