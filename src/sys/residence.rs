//! Keeps in RAM all that a real-time thread may need, and little else.
//!
//! Every page that has been touched is locked, and all others are brought in but for two kinds: the
//! depths of the stacks, and libraries that no loop calls. Cold code, which cold.ld gathers, is brought
//! in for an upgrade's pause, which runs some of it, but it is not locked and is soon dropped.

use std::ffi::c_void;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, io};

use nix::errno::Errno;
use nix::unistd::{SysconfVar, sysconf};

/// Several times what the loop or the guardian needs.
const MAIN_STACK: usize = if cfg!(debug_assertions) { 128 << 10 } else { 48 << 10 };
/// What any thread needs in an unoptimised build.
pub const DEEP_STACK: usize = 512 << 10;
/// No thread has more, unless it has a deep one.
pub const THREAD_STACK: usize = if cfg!(debug_assertions) { DEEP_STACK } else { 128 << 10 };
/// By the C library, to a thread's stack.
const ADDED: usize = 16 << 10;
/// Floating-point functions, and unwinding.
const UNCALLED: [&str; 2] = ["/libm.so", "/libgcc_s.so"];
const MAPS: &str = "/proc/self/maps";

unsafe extern "C" {
    // Every linker defines these for a section with such a name.
    static __start_plantwd_cold: c_void;
    static __stop_plantwd_cold: c_void;
}

/// So that the section exists, with the script or without.
#[unsafe(link_section = "plantwd_cold")]
fn anchor() {}

static IS_LOCKED: AtomicBool = AtomicBool::new(false);

/// Call this on the main thread, once all that it will need has been allocated. Later allocations
/// are not locked by themselves, or the limit on locked memory would make them fail.
pub fn lock() -> io::Result<()> {
    shed_uncalled_libraries();
    with_regions(lock_all)?;
    unlock(&cold_code());
    IS_LOCKED.store(true, Relaxed);
    Ok(())
}

/// Before a real-time thread is given what has been allocated since [`lock`], if that succeeded.
/// Nothing is unlocked for it, even for a moment, so the heap's gaps are locked too.
pub fn lock_allocations() -> io::Result<()> {
    if !IS_LOCKED.load(Relaxed) {
        return Ok(());
    }
    super::realtime::release_free_heap();
    with_regions(|regions| wanted(regions).filter(|it| it.is_allocated()).try_for_each(bring_in))
}

/// Tries again if `work` fails, since another thread may unmap what has just been listed.
fn with_regions(work: impl Fn(&[Region]) -> io::Result<()>) -> io::Result<()> {
    let attempt = || {
        let maps = fs::read_to_string(MAPS)?;
        work(&maps.lines().filter_map(Region::parse).collect::<Vec<_>>())
    };
    attempt().or_else(|_| attempt()).or_else(|_| attempt())
}

fn lock_all(regions: &[Region]) -> io::Result<()> {
    let named = |name| regions.iter().filter(move |it| it.name == name).map(|it| &it.addresses);
    named("[stack]").for_each(shed_stack);
    touch_stack::<MAIN_STACK>();
    lock_what_is_touched()?;
    wanted(regions).try_for_each(bring_in)?;
    // That has also brought in the gaps between allocations, which a locked heap cannot give back.
    named("[heap]").for_each(unlock);
    super::realtime::release_free_heap();
    lock_what_is_touched()
}

fn bring_in(Region { addresses, .. }: &Region) -> io::Result<()> {
    // SAFETY: this changes no byte, and fails for an address that is not mapped.
    Errno::result(unsafe { libc::mlock(addresses.start as *const c_void, addresses.len()) })?;
    Ok(())
}

/// Now or later, in the mappings that there are now.
fn lock_what_is_touched() -> io::Result<()> {
    // SAFETY: the call takes no pointer.
    Errno::result(unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_ONFAULT) })?;
    Ok(())
}

fn unlock(pages: &Range<usize>) {
    // SAFETY: this changes no byte.
    unsafe { libc::munlock(pages.start as *const c_void, pages.len()) };
}

/// For a real-time thread as it starts. Touching makes the pages, and locking then keeps them.
#[inline(never)]
pub fn touch_stack<const DEPTH: usize>() {
    std::hint::black_box(&mut [0u8; DEPTH]);
}

/// Gives back what a burst of work, such as reading the configuration, has left in memory.
pub fn tidy() {
    super::realtime::release_free_heap();
    shed_cold_code();
}

/// Once cold code has been left. What runs it again brings it back.
#[inline(never)]
pub fn shed_cold_code() {
    // SAFETY: code is never written.
    unsafe { shed(&cold_code()) };
}

/// The loader has gone through their code, and nothing else will.
pub fn shed_uncalled_libraries() {
    let maps = fs::read_to_string(MAPS).unwrap_or_default();
    for region in maps.lines().filter_map(Region::parse) {
        if region.is_uncalled() && region.rights == "r-xp" {
            // SAFETY: code is never written.
            unsafe { shed(&region.addresses) };
        }
    }
}

/// Locked pages stay.
///
/// # Safety
/// They come back as their file has them, or as zeros, so nothing needed may have been written there.
unsafe fn shed(pages: &Range<usize>) {
    // SAFETY: the caller answers for what is lost.
    unsafe { libc::madvise(pages.start as *mut c_void, pages.len(), libc::MADV_DONTNEED) };
}

/// The whole pages of it.
fn cold_code() -> Range<usize> {
    std::hint::black_box(anchor as fn());
    let (start, end) = (&raw const __start_plantwd_cold, &raw const __stop_plantwd_cold);
    whole_pages(start.addr()..end.addr())
}

fn whole_pages(Range { start, end }: Range<usize>) -> Range<usize> {
    let page = sysconf(SysconfVar::PAGE_SIZE).ok().flatten().expect("Linux has pages") as usize;
    let start = start.next_multiple_of(page);
    start..start.max(end / page * page)
}

/// Starting has gone far deeper than running does.
fn shed_stack(stack: &Range<usize>) {
    let here = 0u8;
    let in_use = (&raw const here).addr() - MAIN_STACK / 4;
    if stack.contains(&in_use) {
        // SAFETY: this is the caller's own stack, well below its deepest frame, where nothing lives.
        unsafe { shed(&whole_pages(stack.start..in_use)) };
    }
}

/// A line of /proc/self/maps.
struct Region<'a> {
    addresses: Range<usize>,
    rights: &'a str,
    name: &'a str,
}

impl Region<'_> {
    fn parse(line: &str) -> Option<Region<'_>> {
        let mut fields = line.splitn(6, ' ');
        let ((start, end), rights) = (fields.next()?.split_once('-')?, fields.next()?);
        let number = |text| usize::from_str_radix(text, 16).ok();
        let name = fields.nth(3).unwrap_or_default().trim();
        Some(Region { addresses: number(start)?..number(end)?, rights, name })
    }

    fn is_allocated(&self) -> bool {
        ["", "[heap]"].contains(&self.name)
    }

    fn is_uncalled(&self) -> bool {
        UNCALLED.iter().any(|library| self.name.contains(library))
    }
}

/// The kernel may list a stack as one with its neighbour. If they are then taken for a stack, the
/// neighbour's untouched pages each cost a fault, which waits for no disk.
fn is_size_of_stack(size: usize) -> bool {
    size <= THREAD_STACK + ADDED || (DEEP_STACK..=DEEP_STACK + ADDED).contains(&size)
}

/// What is to be brought in. Shared mappings are the store's, and the tasks' pages, which lock themselves.
fn wanted<'a>(regions: &'a [Region]) -> impl Iterator<Item = &'a Region<'a>> {
    let is_wanted = |&(place, region): &(usize, &Region)| {
        let is_guard =
            |it: &Region| it.rights == "---p" && it.addresses.end == region.addresses.start;
        let is_stack = region.name.is_empty()
            && is_size_of_stack(region.addresses.len())
            && regions[..place].last().is_some_and(is_guard);
        let is_kernels = region.name.starts_with('[') && region.name != "[heap]";
        let is_private = region.rights.starts_with('r') && region.rights.ends_with('p');
        is_private && !is_stack && !is_kernels && !region.is_uncalled()
    };
    regions.iter().enumerate().filter(is_wanted).map(|(_, region)| region)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn code_data_and_large_allocations_are_brought_in_and_stacks_are_not() {
        let maps = "\
100000-200000 r-xp 00000000 fe:00 7          /opt/two words/plantwd
200000-300000 rw-p 00000000 00:00 0          [heap]
300000-301000 ---p 00000000 00:00 0
301000-321000 rw-p 00000000 00:00 0
321000-341000 rw-p 00000000 00:00 0
341000-342000 ---p 00000000 00:00 0
342000-4e0000 rw-p 00000000 00:00 0
4e0000-4e1000 ---p 00000000 00:00 0
4e1000-561000 rw-p 00000000 00:00 0
570000-580000 rw-s 00000000 fe:00 8          /var/lib/plantwd/state
600000-700000 r-xp 00000000 fe:00 9          /usr/lib/libm.so.6
700000-800000 r-xp 00000000 fe:00 10         /usr/lib/libc.so.6
800000-900000 rw-p 00000000 00:00 0          [stack]
900000-901000 r--p 00000000 00:00 0          [vvar]";
        let regions: Vec<_> = maps.lines().filter_map(Region::parse).collect();
        let starts: Vec<_> = wanted(&regions).map(|it| it.addresses.start).collect();
        assert_eq!(starts, [0x100000, 0x200000, 0x321000, 0x342000, 0x700000]);
    }
}
