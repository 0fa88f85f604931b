"""A small compiler for pointwise computations. It has no physics, and nothing here is part of the public interface.

docs/architecture.md follows one example through it. In the order of use:

    support      whether the compiler may run at all
    dispatch     the entry point, for a plain call and for one under a transformation
    tracing      a function of scalars becomes a `program`: a list of `steps`, made by a `builder`
    primitive    a program as one operation of JAX, differentiated by `calculus` and mapped by `batching`
    slopes       a program's derivatives at each point, by vertex elimination; `weights` is its arithmetic
    backward     one pass backward through a network, in the place of one pass forward for each tangent
    scales, elementary, stand_ins    passes that make a program cheaper
    schedule     a program's steps in stages, with a network's layers as loops, and rare work in branches
    cpu, cuda    the `back_ends` that make kernels, with the shared parts in `llvm`
    plain        the back end of ordinary JAX operations, which `accelerator` and `products` arrange for a GPU
    source       the back ends for C and Fortran
    host         the entry point for short tables: `recording` makes a `tape` of NumPy calls
    cache        machine code and tapes on disk, the tapes under their `identity`; `xla_cache` adds XLA's programs
    stages       a long computation in parts, which XLA compiles when they are first reached

Only `unstable` touches names that JAX may change. `support` and `host` are imported up front, and so import the modules
that need it only when they are used.
"""
