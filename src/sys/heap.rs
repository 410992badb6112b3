//! The system's allocator, counting each thread's calls, so that a build with debug assertions can
//! hold the loop to making none.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    // Constant and with no destructor, so reaching it allocates nothing and never fails.
    static USES: Cell<u64> = const { Cell::new(0) };
}

/// How often this thread has allocated or freed. Always 0 where the allocator is another.
pub fn uses() -> u64 {
    USES.get()
}

pub struct CountingAllocator;

// SAFETY: each call goes to `System` unchanged. The other two methods default to calling these.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        USES.set(USES.get() + 1);
        // SAFETY: the caller's promises are those that `System` asks for.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        USES.set(USES.get() + 1);
        // SAFETY: the pointer came from `alloc` above, and so from `System`, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}
