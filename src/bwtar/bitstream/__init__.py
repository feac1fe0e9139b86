"""The constants and records that the container, the codecs and the kernels share."""
