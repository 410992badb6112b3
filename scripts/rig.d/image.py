"""What a guest boots: Debian's kernel, and an initramfs of busybox, some modules and plantwd."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import debian
from host import SOURCES, cached, emptied, install, run

# What `init` loads to reach the host and the disk.
BASE_MODULES = ["virtio_pci", "virtio_console", "virtio_blk", "crc32c_generic", "ext4"]


@dataclass(frozen=True)
class Image:
    kernel: Path
    initramfs: Path


def build(architecture: str, plantwd: Path, modules: list[str], directory: Path) -> Image:
    install(["cpio", "kmod", "e2fsprogs"])
    system = cached(f"linux-{architecture}", lambda root: unpack_system(architecture, root))
    version = kernel_version(system)
    root = emptied(directory / "root")
    for name in ["bin", "dev", "etc", "proc", "run", "sys", "tmp", "var"]:
        (root / name).mkdir()
    for program in [system / "bin" / "busybox", plantwd]:
        shutil.copy(program, root / "bin")
    shutil.copy(SOURCES / "init", root)
    (root / "etc" / "modules").write_text("\n".join(BASE_MODULES))
    (root / "etc" / "passwd").write_text("root:x:0:0::/:/bin/sh\n")
    copy_modules(system, root, BASE_MODULES + modules)

    initramfs = directory / "initramfs"
    names = "\n".join(sorted(str(path.relative_to(root)) for path in root.rglob("*")))
    cpio = ["cpio", "--create", "--format=newc", "--owner=0:0", f"--file={initramfs}"]
    run(*cpio, directory=root, given=names + "\n")
    return Image(kernel=system / "boot" / f"vmlinuz-{version}", initramfs=initramfs)


def blank_disk(path: Path) -> Path:
    """An empty file system, which `init` mounts on /var."""
    run("mkfs.ext4", "-q", "-F", path, "32M")
    return path


def unpack_system(architecture: str, root: Path) -> None:
    with debian.archive(architecture) as archive:
        kernel = archive.dependency(f"linux-image-{architecture}", r"linux-image-\d\S+")
        archive.unpack([kernel, "busybox-static"], root)
    run("depmod", "--basedir", root, kernel_version(root))


def kernel_version(system: Path) -> str:
    return next((system / "lib" / "modules").iterdir()).name


def copy_modules(system: Path, root: Path, modules: list[str]) -> None:
    version = kernel_version(system)
    # An empty configuration keeps the host's blacklists and options out of it.
    modprobe = ["modprobe", "--config=/dev/null", f"--dirname={system}", f"--set-version={version}"]
    for line in run(*modprobe, "--show-depends", "--all", *modules).splitlines():
        if line.startswith("insmod "):
            module = Path(line.removeprefix("insmod ").strip())
            copy = root / module.relative_to(system)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(module, copy)
    run("depmod", "--basedir", root, version)
