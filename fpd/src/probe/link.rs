//! Fills in the placeholders in the probes' instructions.
//!
//! Each setting, such as a field's offset, becomes an operand. To load it from a map would take two
//! instructions more and a line of cache, a hundred times for each open.
//!
//! The kernel function `bpf_rdonly_cast`, of Linux 6.2, lets the probes load from any kernel address
//! directly, which halves the cost of an open. aya does not link such functions, and an older kernel
//! refuses even a call that is never reached.

use fpd_common::settings::{CAST_PLACEHOLDER, SETTING_PLACEHOLDER, Settings};

use super::btf::Btf;

const CALL: u8 = 0x85;
/// As the source register of a call: `BPF_PSEUDO_KFUNC_CALL`.
const KERNEL_FUNCTION: u8 = 2 << 4;
/// Both set a register to the operand. The second does not extend its sign.
const MOVE_64: u8 = 0xb7;
const MOVE_32: u8 = 0xb4;

/// BTF ids.
#[derive(Clone, Copy)]
pub struct Cast {
    function: u32,
    /// A struct of four 64-bit integers.
    pub target: u32,
}

impl Cast {
    pub fn find(btf: &Btf) -> Option<Self> {
        Some(Self { function: btf.id("bpf_rdonly_cast")?, target: btf.id("itimerspec64")? })
    }
}

/// The object, with its placeholders replaced. Its instructions lie at multiples of eight bytes.
pub fn link(object: &[u8], settings: &Settings, cast: Option<Cast>) -> Vec<u8> {
    let settings: &[u32] = bytemuck::cast_slice(std::slice::from_ref(settings));
    let mut linked = object.to_vec();
    for place in linked.as_chunks_mut::<8>().0 {
        let [code, registers, 0, 0, operand @ ..] = *place else { continue };
        let operand = u32::from_le_bytes(operand);
        let setting = settings.get(operand.wrapping_sub(SETTING_PLACEHOLDER) as usize);
        *place = match (code, operand, setting, cast) {
            (MOVE_64, _, Some(&value), _) => instruction(MOVE_32, registers, value),
            (CALL, CAST_PLACEHOLDER, _, Some(cast)) => {
                instruction(CALL, KERNEL_FUNCTION, cast.function)
            }
            (CALL, CAST_PLACEHOLDER, _, None) => instruction(MOVE_64, 0, 0),
            _ => continue,
        };
    }
    linked
}

fn instruction(code: u8, registers: u8, operand: u32) -> [u8; 8] {
    let [a, b, c, d] = operand.to_le_bytes();
    [code, registers, 0, 0, a, b, c, d]
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A compiler that moved a placeholder into another kind of instruction would leave it unfilled.
    #[test]
    fn no_placeholder_is_left_in_the_object() {
        let placeholders = |object: &[u8]| {
            let operands = object.windows(4).map(|it| u32::from_le_bytes(it.try_into().unwrap()));
            let is_setting = |it: u32| it.wrapping_sub(SETTING_PLACEHOLDER) < 1024;
            operands.filter(|&it| it == CAST_PLACEHOLDER || is_setting(it)).count()
        };
        assert!(placeholders(super::super::OBJECT) > 100);
        for cast in [None, Some(Cast { function: 1, target: 2 })] {
            let linked = link(super::super::OBJECT, &bytemuck::Zeroable::zeroed(), cast);
            assert_eq!(placeholders(&linked), 0);
        }
    }
}
