//! Reading the kernel's structs at the offsets that the daemon found in its BTF.

use core::arch::asm;
use core::mem::{MaybeUninit, offset_of, transmute};
use core::ptr::read_volatile;

use aya_ebpf::helpers::generated as helpers;
use fpd_common::settings::{ABSENT, CAST_PLACEHOLDER, Field, SETTING_PLACEHOLDER, Settings};

/// A field of [`Settings`], as a `u64`. The verifier sees it as a constant.
macro_rules! setting {
    ($name:ident) => {
        super::kernel::word(core::mem::offset_of!(fpd_common::settings::Settings, $name) / 4)
    };
}
pub(super) use setting;

#[inline(always)]
pub fn word(index: usize) -> u64 {
    let mut value = u64::from(SETTING_PLACEHOLDER) + index as u64;
    // SAFETY: the instruction changes nothing. It makes the compiler put the placeholder in a
    // register, and assume nothing of it. With no instruction, the kernel refuses the line table.
    unsafe { asm!("{0} = {0}", inout(reg) value, options(nomem, nostack)) };
    value
}

#[inline(always)]
pub fn offset(field: Field) -> u64 {
    word(offset_of!(Settings, offsets) / 4 + field as usize)
}

#[inline(always)]
pub fn has(field: Field) -> bool {
    offset(field) != u64::from(ABSENT)
}

/// Whether [`Address::read`] is a plain load. Otherwise it calls a helper, at ten times the cost.
#[inline(always)]
pub fn can_cast() -> bool {
    setting!(cast_type) != 0
}

/// Integers: any bytes are a value.
pub trait Plain: Copy {}
impl Plain for u8 {}
impl Plain for u16 {}
impl Plain for u32 {}
impl Plain for u64 {}

/// Any kernel address. A read that fails gives zeros.
#[derive(Clone, Copy, PartialEq)]
#[repr(transparent)]
pub struct Address(pub u64);

impl Address {
    #[inline(always)]
    pub fn read<T: Plain>(self) -> T {
        self.load::<T, 1>()[0]
    }

    /// At most four, which is what the type that is cast to holds.
    #[inline(always)]
    pub fn words<const N: usize>(self) -> [u64; N] {
        const { assert!(N <= 4) };
        self.load()
    }

    #[inline(always)]
    fn load<T: Plain, const N: usize>(self) -> [T; N] {
        let cast_type = setting!(cast_type);
        if cast_type == 0 {
            return self.copy();
        }
        // SAFETY: this is the signature of `bpf_rdonly_cast`. A load through the pointer that it
        // returns reads as zero if it faults, and the verifier checks that it lies in the type.
        unsafe {
            let cast: extern "C" fn(u64, u64) -> *const T = transmute(CAST_PLACEHOLDER as usize);
            let first = cast(self.0, cast_type);
            core::array::from_fn(|at| read_volatile(first.add(at)))
        }
    }

    #[inline(always)]
    fn copy<T: Plain, const N: usize>(self) -> [T; N] {
        let mut value = MaybeUninit::<[T; N]>::uninit();
        // SAFETY: the helper checks the source, and fills or zeroes the whole destination.
        unsafe {
            helpers::bpf_probe_read_kernel(
                value.as_mut_ptr().cast(),
                size_of::<[T; N]>() as u32,
                self.0 as *const _,
            );
            value.assume_init()
        }
    }

    #[inline(always)]
    pub fn plus(self, bytes: u64) -> Self {
        Self(self.0.wrapping_add(bytes))
    }

    #[inline(always)]
    pub fn at(self, field: Field) -> Self {
        self.plus(offset(field))
    }

    /// The struct of which this is the member `field`.
    #[inline(always)]
    pub fn container(self, field: Field) -> Self {
        Self(self.0.wrapping_sub(offset(field)))
    }

    #[inline(always)]
    pub fn get<T: Plain>(self, field: Field) -> T {
        self.at(field).read()
    }

    #[inline(always)]
    pub fn follow(self, field: Field) -> Self {
        Self(self.get(field))
    }
}

/// A pointer whose type the verifier knows: a hook's argument, the current task, or a pointer
/// loaded from one of these. Its fields load directly on every kernel.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Typed(pub u64);

impl Typed {
    #[inline(always)]
    pub fn current_task() -> Self {
        // SAFETY: the helper takes nothing and cannot fail.
        Self(unsafe { helpers::bpf_get_current_task_btf() } as u64)
    }

    #[inline(always)]
    pub fn get<T: Plain>(self, field: Field) -> T {
        // SAFETY: the verifier checks the load against BTF, and a fault reads as zero.
        unsafe { read_volatile(self.0.wrapping_add(offset(field)) as *const T) }
    }

    /// For each way of reaching this, the verifier searches all of BTF to see whether the pointer can
    /// be trusted. So it belongs at the start of a hook, and [`Self::get_through`] elsewhere.
    #[inline(always)]
    pub fn follow(self, field: Field) -> Self {
        Self(self.get(field))
    }

    /// A field of the struct that `pointer` points to. A cast is as fast, and spares that search.
    #[inline(always)]
    pub fn get_through<T: Plain>(self, pointer: Field, field: Field) -> T {
        if can_cast() {
            self.address().follow(pointer).get(field)
        } else {
            self.follow(pointer).get(field)
        }
    }

    #[inline(always)]
    pub fn address(self) -> Address {
        Address(self.0)
    }
}

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper takes nothing and cannot fail.
    unsafe { helpers::bpf_ktime_get_ns() }
}
