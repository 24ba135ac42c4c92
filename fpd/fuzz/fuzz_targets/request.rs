//! A request on the socket.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fpd::internals::fuzz::request(bytes));
