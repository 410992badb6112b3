//! What survives a reset.
