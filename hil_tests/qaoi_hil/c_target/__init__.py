"""`qaoi hil --target c`: a bundle's C library, compiled for this computer and judged."""
