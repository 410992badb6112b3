#![no_main]

use plantwd::fuzzing::CONTROL;

libfuzzer_sys::fuzz_target!(init: CONTROL.sow(), |input: &[u8]| CONTROL.run(input));
