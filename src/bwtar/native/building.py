"""Starts compiler processes and hands them kernels."""

import atexit
import os
import subprocess
import sys
import tempfile

from bwtar.errors import Error


class _Compiler:
    def __init__(self) -> None:
        environment = {key: value for key, value in os.environ.items() if key[:6] != "NUMBA_"}
        # numba only lowers to portable IR; the compiler module optimises it once, for the target.
        environment |= {
            "NUMBA_OPT": "0",
            "NUMBA_CPU_NAME": "generic",
            "NUMBA_LOOP_VECTORIZE": "0",
            "OPENBLAS_NUM_THREADS": "1",
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, filter(None, sys.path))),
        }
        self.messages = _scratch_file()
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "bwtar.native.compiler"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.messages,
            env=environment,
            cwd=os.path.dirname(__file__),  # numba would obey a .numba_config.yaml in the user's
        )

    def compile(self, request: str) -> bytes:
        assert self.process.stdin and self.process.stdout
        try:
            os.write(self.process.stdin.fileno(), f"{request}\n".encode())
        except BrokenPipeError:
            pass  # it has died, which the missing answer shows
        size = int.from_bytes(self.process.stdout.read(4), "little")
        image = self.process.stdout.read(size)
        if not size or len(image) < size:
            self.process.wait()
            reason = os.pread(self.messages, 1 << 16, 0).decode(errors="replace").strip()
            raise Error(
                f"cannot compile the kernel {request.strip()}",
                reason or "the compiler was killed; it needs about 300 MB of memory",
            )
        return image

    def stop(self) -> None:
        self.process.kill()
        self.process.communicate()
        os.close(self.messages)


def _scratch_file() -> int:
    if hasattr(os, "memfd_create"):  # works with no writable folder at all
        return os.memfd_create("compiler messages")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


_idle: list[_Compiler] = []
os.register_at_fork(after_in_child=_idle.clear)


def build(name: str, cpu: str = "", triple: str = "") -> bytes:
    """The image of kernel `name`. Compilers are reused, as importing numba takes a second."""
    try:
        compiler = _idle.pop()
    except IndexError:
        compiler = _Compiler()
    try:
        image = compiler.compile(f"{name} {cpu} {triple}")
    except BaseException:
        compiler.stop()
        raise
    _idle.append(compiler)
    return image


@atexit.register
def stop_compilers() -> None:
    while _idle:
        _idle.pop().stop()
