//! The hooks are in `lifecycle`, `open`, `pages`, `misses`, `waits` and `mappings`. The rest serves them.

mod command;
mod controls;
mod file;
mod kernel;
mod lifecycle;
mod mappings;
mod mark;
mod misses;
mod open;
mod pages;
mod path;
mod process;
mod reported;
mod ring;
mod waits;
mod watch;

/// The helpers that read kernel memory are offered only to GPL-compatible programs.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// Unreachable: the verifier refuses an object that could get here.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
