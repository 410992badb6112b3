//! What a watchdog driver can be asked. Any of it may be unsupported, whatever its options say.

use std::fs::File;

use nix::errno::Errno;

use crate::sys::watchdog::{self, Support};

pub trait Driver {
    fn support(&self) -> Result<Support, Errno>;
    fn boot_status(&self) -> Result<u32, Errno>;
    fn timeout(&self) -> Result<u32, Errno>;
    fn set_timeout(&mut self, seconds: u32) -> Result<u32, Errno>;
    fn disable(&mut self) -> Result<(), Errno>;
    fn write(&mut self, byte: u8) -> Result<(), Errno>;

    /// Unlike the keep-alive ioctl, a write works on every driver and withdraws an earlier `V`.
    fn feed(&mut self) -> Result<(), Errno> {
        self.write(0)
    }
}

impl Driver for File {
    fn support(&self) -> Result<Support, Errno> {
        watchdog::support(self)
    }

    fn boot_status(&self) -> Result<u32, Errno> {
        watchdog::boot_status(self)
    }

    fn timeout(&self) -> Result<u32, Errno> {
        watchdog::timeout(self)
    }

    fn set_timeout(&mut self, seconds: u32) -> Result<u32, Errno> {
        watchdog::set_timeout(self, seconds)
    }

    fn disable(&mut self) -> Result<(), Errno> {
        watchdog::disable(self)
    }

    fn write(&mut self, byte: u8) -> Result<(), Errno> {
        nix::unistd::write(self, &[byte]).map(drop)
    }
}
