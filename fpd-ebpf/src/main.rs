//! The eBPF probes of fpd. They report events, and decide which launches are watched in detail.
//!
//! `cargo xtask build-ebpf` builds them. For any other target this is an empty program, so that
//! the whole workspace builds on stable Rust.
#![cfg_attr(target_arch = "bpf", no_std, no_main, feature(asm_experimental_arch))]

#[cfg(target_arch = "bpf")]
mod probes;

#[cfg(not(target_arch = "bpf"))]
fn main() {}
