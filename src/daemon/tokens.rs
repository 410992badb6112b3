//! The numbers under which the loop's sources are polled.

use mio::Token;

use crate::plan::MAX_NETWORKS;

/// The timer and the workers need only wake the loop, which then looks at all that may be due.
pub const WAKE: Token = Token(0);
pub const SIGNALS: Token = Token(1);
pub const FIRST_LINK: usize = 2;
pub const FIRST_TASK: usize = FIRST_LINK + 2 * MAX_NETWORKS;
