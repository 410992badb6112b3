"""Cross-building a static plantwd with Debian's rustc, driven by the usual cargo."""

from dataclasses import dataclass
from pathlib import Path

import debian
from host import REPOSITORY, WORK, cached, install, run

STANDARD_LIBRARY = "libstd-rust-web-dev"
# The linker for build scripts, and libraries that LLVM loads.
COMPILER_NEEDS = ["gcc", "libc6-dev", "libedit2", "libffi8", "libxml2"]

WRAPPER = """#!/bin/sh
prefix=$(dirname "$0")/usr
LD_LIBRARY_PATH=$prefix/lib/{multiarch}:$prefix/lib exec "$prefix/bin/rustc" --sysroot "$prefix" "$@"
"""

# The release profile's behaviour, without the minutes that its optimisation takes.
QUICK = {
    "CARGO_PROFILE_RELEASE_LTO": "off",
    "CARGO_PROFILE_RELEASE_OPT_LEVEL": "1",
    "CARGO_PROFILE_RELEASE_CODEGEN_UNITS": "16",
}


@dataclass(frozen=True)
class Target:
    debian: str
    rust: str
    gnu: str


ARM64 = Target(debian="arm64", rust="aarch64-unknown-linux-gnu", gnu="aarch64-linux-gnu")


def build(target: Target) -> Path:
    """Returns the binary."""
    install([*COMPILER_NEEDS, f"gcc-{target.gnu}", f"libc6-dev-{target.debian}-cross"])
    prefix = cached(f"rust-{target.debian}", lambda root: unpack_compiler(target, root))
    print(f"building plantwd for {target.rust}")
    variable = "CARGO_TARGET_" + target.rust.upper().replace("-", "_")
    environment = {
        **QUICK,
        "RUSTC": str(prefix / "rustc"),
        "RUSTFLAGS": "-C target-feature=+crt-static",
        "CARGO_TARGET_DIR": str(WORK / "build"),
        f"{variable}_LINKER": f"{target.gnu}-gcc",
    }
    command = ["cargo", "build", "--quiet", "--locked", "--release", "--target", target.rust]
    run(*command, directory=REPOSITORY, environment=environment)
    return WORK / "build" / target.rust / "release" / "plantwd"


def unpack_compiler(target: Target, root: Path) -> None:
    with debian.archive(target.debian) as archive:
        shared = archive.dependency(STANDARD_LIBRARY, r"libstd-rust-web-[\d.]+")
        archive.unpack([STANDARD_LIBRARY, shared], root)
    with debian.archive(debian.native_architecture()) as archive:
        llvm = archive.dependency(shared, r"libllvm\d+")
        archive.unpack(["rustc-web", STANDARD_LIBRARY, shared, llvm, "libz3-4"], root)
    multiarch = run("gcc", "-print-multiarch").strip()
    (root / "rustc").write_text(WRAPPER.format(multiarch=multiarch))
    (root / "rustc").chmod(0o755)
