"""What this machine lets kernels do."""

import os
import sys

MACHINES = ("x86_64", "aarch64")
IS_SUPPORTED = sys.platform == "linux" and os.uname().machine in MACHINES and sys.maxsize > 1 << 32

# Kernels call Linux directly, so a preloaded library such as fakeroot's would not see their calls.
HAS_FILE_KERNELS = (
    IS_SUPPORTED and os.environ.get("BWTAR_PLAIN_FILES") != "1" and not os.environ.get("LD_PRELOAD")
)
