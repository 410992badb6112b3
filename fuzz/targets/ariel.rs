#![no_main]

use plantwd::fuzzing::ARIEL;

libfuzzer_sys::fuzz_target!(init: ARIEL.sow(), |input: &[u8]| ARIEL.run(input));
