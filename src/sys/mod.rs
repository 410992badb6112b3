//! System calls that nix lacks, behind safe functions. This is the only unsafe code.
#![allow(unsafe_code)]

pub mod child;
pub mod clock;
pub mod heap;
pub mod loopback;
pub mod mapping;
pub mod peer;
pub mod privilege;
pub mod process;
pub mod realtime;
pub mod rights;
pub mod watchdog;
