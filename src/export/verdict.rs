//! What a protocol makes of the bytes that a client has sent.

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    /// A protocol says this only of a bounded number of bytes.
    Incomplete,
    AwaitsReading,
    /// To the request in the first `used` bytes.
    Reply {
        bytes: Vec<u8>,
        used: usize,
    },
    /// Send this, and hang up.
    Last(Vec<u8>),
}
