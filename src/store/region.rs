//! The bytes of one place, and how they are divided.

use std::io;

pub const REGION_SIZE: usize = 64 * 1024;
/// At opposite ends and in pages of their own, so that no one bad write reaches both.
pub const SLOT_OFFSETS: [usize; 2] = [0, RING_OFFSET + RING_SIZE];
pub const RING_OFFSET: usize = 16 * 1024;
pub const RING_SIZE: usize = 32 * 1024;
/// Every offset and length is a multiple of this, for memory that takes whole words only.
pub const ALIGNMENT: usize = 8;

/// [`REGION_SIZE`] bytes. A reset may keep any part of what was written since the last `sync`.
pub trait Region {
    fn read(&mut self, offset: usize, bytes: &mut [u8]) -> io::Result<()>;
    fn write(&mut self, offset: usize, bytes: &[u8]) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
}

/// The `N` bytes at `offset`, for `from_le_bytes`.
pub fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    *bytes[offset..].first_chunk().expect("a header lies within its region")
}

/// Puts the checksum of `body` before it and padding after it.
pub fn seal(body: &[u8]) -> Vec<u8> {
    let mut sealed = [&crc32fast::hash(body).to_le_bytes(), body].concat();
    sealed.resize(sealed.len().next_multiple_of(ALIGNMENT), 0);
    sealed
}

/// Whether `bytes`, without padding, are as [`seal`] made them.
pub fn is_sealed(bytes: &[u8]) -> bool {
    field(bytes, 0) == crc32fast::hash(&bytes[4..]).to_le_bytes()
}
