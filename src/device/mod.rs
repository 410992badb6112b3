//! The watchdog chip and the GPIO outputs, real and simulated.
