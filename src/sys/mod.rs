//! System calls that nix lacks, behind safe functions. This is the only unsafe code.
#![allow(unsafe_code)]

pub mod clock;
pub mod mapping;
pub mod peer;
pub mod process;
pub mod realtime;
pub mod watchdog;
