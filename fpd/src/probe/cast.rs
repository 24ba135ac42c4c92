//! Lets the probes load from any kernel address directly, which halves the cost of an open.
//!
//! That takes the kernel function `bpf_rdonly_cast`, of Linux 6.2. aya does not link such
//! functions, and an older kernel refuses even a call that is never reached. So the object calls a
//! placeholder, which is replaced here.

use btf_rs::Btf;
use fpd_common::settings::CAST_PLACEHOLDER;

const CALL_HELPER: [u8; 2] = [0x85, 0];
/// `call`, with `BPF_PSEUDO_KFUNC_CALL` as its source register.
const CALL_KERNEL: [u8; 2] = [0x85, 2 << 4];
/// `r0 = 0`.
const NOTHING: [u8; 2] = [0xb7, 0];

/// BTF ids.
#[derive(Clone, Copy)]
pub struct Cast {
    function: u32,
    /// A struct of four 64-bit integers.
    pub target: u32,
}

impl Cast {
    pub fn find(btf: &Btf) -> Option<Self> {
        let id = |name| btf.resolve_ids_by_name(name).ok()?.first().copied();
        Some(Self { function: id("bpf_rdonly_cast")?, target: id("itimerspec64")? })
    }
}

/// The object, with its placeholders replaced.
pub fn link(object: &[u8], cast: Option<Cast>) -> Vec<u8> {
    let call = cast.map_or(instruction(NOTHING, 0), |it| instruction(CALL_KERNEL, it.function));
    let mut linked = object.to_vec();
    for at in memchr::memmem::find_iter(object, &instruction(CALL_HELPER, CAST_PLACEHOLDER)) {
        linked[at..at + call.len()].copy_from_slice(&call);
    }
    linked
}

fn instruction([code, registers]: [u8; 2], operand: u32) -> [u8; 8] {
    let [a, b, c, d] = operand.to_le_bytes();
    [code, registers, 0, 0, a, b, c, d]
}
