//! A saved or exported model.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fpd::internals::fuzz::model(bytes));
