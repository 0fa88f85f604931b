"""The back ends that write source code. `statements` traverses a program, and `c` and `fortran` give the syntax."""
