//! The `plantwd` command. All of it is in the library, where the fuzz targets can reach it too.

/// Here and not in the library, which must leave the choice to the programs that link it.
#[cfg(debug_assertions)]
#[global_allocator]
static ALLOCATOR: plantwd::CountingAllocator = plantwd::CountingAllocator;

fn main() -> std::process::ExitCode {
    plantwd::main()
}
