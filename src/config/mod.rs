//! Reads the TOML file and lowers it to a plan.
