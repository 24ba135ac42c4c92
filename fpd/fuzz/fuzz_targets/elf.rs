//! An ELF file, as the guesser reads it.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fpd::internals::fuzz::elf(bytes));
