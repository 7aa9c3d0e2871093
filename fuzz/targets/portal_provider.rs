#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| proxy_sidecar::fuzzing::portal_provider(input));
