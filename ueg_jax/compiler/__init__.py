"""A small compiler for pointwise computations. It holds no physics, and nothing here is part of the public interface.

docs/architecture.md follows one example through it. In the order of use:

    support      whether the compiler may run at all; the only module that is imported up front
    dispatch     the way in, from a plain call and from under a transformation
    tracing      a function of scalars becomes a `program`: a list of `steps`, made by a `builder`
    primitive    a program as one operation of JAX, differentiated by `calculus` and mapped by `batching`
    scales, elementary, stand_ins    passes that make a program cheaper
    schedule     its steps in stages, with a network's layers as loops
    cpu, plain   the back ends: machine code, and ordinary JAX operations, which `accelerator` arranges for a GPU
    source       the back ends for C and Fortran

Only `unstable` touches names that JAX may change.
"""
