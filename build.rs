//! Has the binary linked with src/sys/cold.ld, and in a release without its unwinding tables.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let variable = |name| env::var(name).unwrap_or_default();
    // These two take no such script. Without it, all the code is locked into memory.
    let linker = variable("CARGO_ENCODED_RUSTFLAGS") + &variable("RUSTC_LINKER");
    if variable("CARGO_FEATURE_DAEMON").is_empty()
        || ["mold", "gold"].iter().any(|it| linker.contains(it))
    {
        return;
    }
    let is_release = variable("PROFILE") == "release" && variable("DEBUG") == "false";
    for script in ["cold.ld"].into_iter().chain(is_release.then_some("no-unwinding.ld")) {
        println!("cargo::rerun-if-changed=src/sys/{script}");
        println!(
            "cargo::rustc-link-arg-bins=-T{}/src/sys/{script}",
            variable("CARGO_MANIFEST_DIR")
        );
    }
}
