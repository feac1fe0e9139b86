"""Code that numba compiles. Only the compiler process imports these modules."""
