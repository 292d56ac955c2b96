//! Hints to the processor's caches. None changes what any memory holds.

use std::ptr::NonNull;

/// Starts to fetch the line at `address`, which need not be valid.
#[inline(always)]
pub(super) fn prefetch(_address: *const u8) {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse"))]
    // SAFETY: SSE is enabled, and a prefetch never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast());
    }
}

/// Whether a reader should evict the lines that it is done with. On AMD processors, a writer gets a
/// line from memory several times as fast as from a core that shares no cache with it. No other
/// make has been measured.
pub(super) fn eviction_pays() -> bool {
    #[cfg(all(target_arch = "x86_64", not(loom), not(miri)))]
    {
        use std::arch::x86_64::{__cpuid, __cpuid_count};
        const CLFLUSHOPT: u32 = 1 << 23;
        static PAYS: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
            let maker = __cpuid(0);
            let is_amd = [maker.ebx, maker.edx, maker.ecx].map(u32::to_le_bytes).as_flattened() == b"AuthenticAMD";
            is_amd && maker.eax >= 7 && __cpuid_count(7, 0).ebx & CLFLUSHOPT != 0
        });
        *PAYS
    }
    #[cfg(not(all(target_arch = "x86_64", not(loom), not(miri))))]
    false
}

/// Starts to move a line from every cache to memory.
///
/// # Safety
/// [`eviction_pays`] holds, and `line` is mapped.
#[inline(always)]
pub(super) unsafe fn evict(_line: NonNull<u8>) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the processor has the instruction, which faults only where a load would.
    unsafe {
        std::arch::asm!("clflushopt [{}]", in(reg) _line.as_ptr(), options(nostack, preserves_flags, readonly));
    }
}
