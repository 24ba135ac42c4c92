//! A trace of any format.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fpd::internals::fuzz::trace(bytes));
