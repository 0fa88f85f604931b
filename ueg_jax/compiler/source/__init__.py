"""The back ends that write source code. `statements` walks a program, and `c` and `fortran` spell what it finds."""
