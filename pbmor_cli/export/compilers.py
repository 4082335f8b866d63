"""An FMU's binaries, from the system's C compiler or from Zig's, which builds for any platform."""

import importlib.util
import os
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from pbmor_cli.errors import InputError, missing_extra, suggestion


class Platform(NamedTuple):
    suffix: str
    zig_targets: tuple[str, ...]


# Under FMI 2.0's names. It has none for Apple's ARM processors, so darwin64 holds both kinds.
PLATFORMS = {
    "linux64": Platform(".so", ("x86_64-linux-gnu.2.17",)),
    "win64": Platform(".dll", ("x86_64-windows-gnu",)),
    "darwin64": Platform(".dylib", ("x86_64-macos", "aarch64-macos")),
}
_FLAGS = ["-std=c99", "-O3", "-shared", "-fPIC", "-fvisibility=hidden"]
# Zig builds its C library on first use, which takes minutes for Windows on a slow machine.
_LONGEST_BUILD_SECONDS = 1800


def binaries(sources: Mapping[str, str], name: str, platforms: Iterable[str]) -> dict[str, bytes]:
    """The libraries for this machine and `platforms`, under their paths in the FMU."""
    native = {"win32": "win64", "darwin": "darwin64"}.get(sys.platform, "linux64")
    others = [platform for platform in _checked(platforms) if platform != native]
    if others and not _zig():
        raise missing_extra("fmu", f"a binary for {others[0]}")
    with tempfile.TemporaryDirectory(prefix="pbmor-") as temporary:
        folder = Path(temporary)
        for source, text in sources.items():
            (folder / source).write_text(text, encoding="utf-8")
        built = {native: _build_native(folder, PLATFORMS[native].suffix)}
        for platform in others:
            suffix, targets = PLATFORMS[platform]
            parts = [_build([*_zig(), "-target", t], folder, suffix) for t in targets]
            built[platform] = parts[0] if len(parts) == 1 else _universal(parts)
    return {f"binaries/{p}/{name}{PLATFORMS[p].suffix}": library for p, library in built.items()}


def _checked(platforms: Iterable[str]) -> list[str]:
    names = [platforms] if isinstance(platforms, str) else list(platforms)
    for name in names:
        if name not in (known := [*PLATFORMS, "all"]):
            raise InputError(f"unknown platform '{name}'. {suggestion(str(name), known)}")
    return [platform for platform in PLATFORMS if platform in names or "all" in names]


def _zig() -> list[str]:
    if not importlib.util.find_spec("ziglang"):
        return []
    # By default, Zig uses every instruction of this processor, and an FMU gets passed on.
    return [sys.executable, "-m", "ziglang", "cc", *_FLAGS, "-s", "-mcpu=baseline"]


def _words(variable: str) -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, ""), posix=os.name == "posix")
    except ValueError as error:
        raise InputError(f"cannot read the variable {variable}: {str(error).lower()}.") from None


def _build_native(folder: Path, suffix: str) -> bytes:
    commands = [_words("CC")] if _words("CC") else [["cc"], ["gcc"], ["clang"]]
    if system := [command for command in commands if shutil.which(command[0])]:
        try:
            return _build([*system[0], *_FLAGS, *_words("CFLAGS")], folder, suffix)
        except InputError:
            # As on a Mac without the command line tools, where cc is only a stub.
            if not _zig():
                raise
    if not _zig():
        raise InputError(
            "an FMU needs a C compiler, and none was found. Install gcc or clang, or the 'fmu' "
            'extra, which brings one. In the pbmor source folder, run: pip install ".[fmu]"'
        )
    return _build(_zig(), folder, suffix)


def _build(compiler: list[str], folder: Path, suffix: str) -> bytes:
    library = folder / f"library{suffix}"
    library.unlink(missing_ok=True)
    try:
        result = subprocess.run(
            [*compiler, "-DFMI2_OVERRIDE_FUNCTION_PREFIX", "fmu.c", "-o", library.name, "-lm"],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_LONGEST_BUILD_SECONDS,
        )
        if result.returncode == 0:
            return library.read_bytes()
        reason = result.stderr.decode(errors="replace").strip()[-1000:]
    except (OSError, subprocess.TimeoutExpired) as error:
        reason = str(error)
    raise InputError(
        f"`{shlex.join(compiler)}` could not build the FMU. Set CC to a compiler that works, or "
        f"install the 'fmu' extra, which brings one. {reason}".strip()
    )


def _universal(libraries: list[bytes]) -> bytes:
    """Mach-O files for several processors as one: a big-endian index, then each on a page."""
    page_bits = 14
    page = 1 << page_bits
    index, body = struct.pack(">II", 0xCAFEBABE, len(libraries)), b""
    for library in libraries:
        body += bytes(-len(body) % page)
        processor = struct.unpack_from("<II", library, 4)
        index += struct.pack(">5I", *processor, page + len(body), len(library), page_bits)
        body += library
    return index.ljust(page, b"\0") + body
