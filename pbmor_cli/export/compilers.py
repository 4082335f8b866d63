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
from platform import machine

from pbmor_cli.errors import InputError, missing_extra, suggestion, warn

# Zig's targets under FMI 2.0's names, which tell no processors apart. So darwin64 holds both kinds.
PLATFORMS = {
    "linux64": ("x86_64-linux-gnu.2.17",),
    "win64": ("x86_64-windows-gnu",),
    "darwin64": ("x86_64-macos", "aarch64-macos"),
}
_X86 = ("x86_64", "amd64", "x86", "i386", "i686")
_FLAGS = ["-std=c99", "-O3", "-shared", "-fPIC", "-fvisibility=hidden"]
# Zig builds its C library on first use, which takes minutes for Windows on a slow machine.
_LONGEST_BUILD_SECONDS = 1800


def binaries(sources: Mapping[str, str], name: str, platforms: Iterable[str]) -> dict[str, bytes]:
    """The libraries for this machine and `platforms`, under their paths in the FMU.

    Zig builds each of `platforms`, this machine's too, as its binaries run on other machines.
    """
    native, named, processor = _native(), _checked(platforms), machine().lower()
    is_usual = processor in _X86 or native == "darwin64"
    if not _zig() and (others := [p for p in named if p != native or not is_usual]):
        raise missing_extra("fmu", f"a binary for {others[0]}")
    if native in named and not _zig():
        named.remove(native)
        warn(
            f"the binary for {native} comes from this machine's compiler, and may not run on "
            "others. The 'fmu' extra brings a compiler for one that does."
        )
    if not is_usual:
        other = "x86-64, and not " if native in named else ""
        warn(f"the binary for {native} is for {other}this machine's processor, {processor}.")
    with tempfile.TemporaryDirectory(prefix="pbmor-") as temporary:
        folder = Path(temporary)
        for source, text in sources.items():
            (folder / source).write_text(text, encoding="utf-8")
        built = {} if native in named else {native: _build_native(folder, _suffix(native))}
        for platform in named:
            targets = PLATFORMS[platform]
            parts = [_build([*_zig(), "-target", t], folder, _suffix(platform)) for t in targets]
            built[platform] = parts[0] if len(parts) == 1 else _universal(parts)
    return {f"binaries/{p}/{name}{_suffix(p)}": library for p, library in built.items()}


def _native() -> str:
    system = {"win32": "win", "darwin": "darwin"}.get(sys.platform, "linux")
    return f"{system}{8 * struct.calcsize('P')}"


def _suffix(platform: str) -> str:
    return {"win": ".dll", "darwin": ".dylib", "linux": ".so"}[platform[:-2]]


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
