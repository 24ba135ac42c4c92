//! The records of a native trace, behind a right checksum.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fpd::internals::fuzz::records(bytes));
