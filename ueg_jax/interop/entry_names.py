"""The names that an exported routine cannot have."""

import contextlib
import ctypes
import re

_LONGEST = 40  # Fortran allows 63 characters, and some are appended

# What the file itself uses, and C's keywords. In any letter case.
_IN_THE_FILE = re.compile(
    r"""
    [act]\d+ | [ijkn] | dp | c_\w+ | main | misses | count_misses | unused | nan | infinity | null
    | (wanted_)?(v2?)?(zk|rho|sigma|tau){1,2}2?(_[ud]+|_i)? | size_t | merge | maxval | transfer
    | auto | break | case | char | const | continue | default | do | double | else | enum | extern | float | for | goto
    | if | inline | int | long | register | restrict | return | short | signed | sizeof | static | struct | switch
    | typedef | union | unsigned | void | volatile | while
    """,
    re.VERBOSE | re.IGNORECASE,
)

# The macros and types of <math.h>, <stddef.h> and <stdio.h>, which no library lists, and keywords of later dialects.
_IN_C = re.compile(
    r"""
    fpclassify | signbit | is(finite|inf|nan|normal|unordered|greater|less|greaterequal|lessequal|lessgreater)
    | is(canonical|eqsig|signaling|subnormal|zero) | math_errhandling | MATH_ERR\w+ | FP_[A-Z_0-9]+ | HUGE_VAL\w*
    | M_(E|LOG2E|LOG10E|LN2|LN10|PI|PI_2|PI_4|1_PI|2_PI|2_SQRTPI|SQRT2|SQRT1_2) | MAXFLOAT
    | (float|double|ptrdiff|wchar|max_align|nullptr|fpos|off|ssize)_t | offsetof | unreachable | va_list
    | EOF | BUFSIZ | FILE | FILENAME_MAX | FOPEN_MAX | TMP_MAX | SEEK_[A-Z]+ | L_(tmpnam|ctermid) | P_tmpdir
    | std(in|out|err) | cookie_\w+_t | asm | typeof(_unqual)? | linux | unix | i386
    | align(as|of) | bool | true | false | constexpr | nullptr | static_assert | thread_local
    """,
    re.VERBOSE,
)

# The functions that the file may call. Fortran knows no letter case.
_IN_FORTRAN = re.compile(
    r"abs | sqrt | cbrt | pow | exp(2|m1)? | log(1p)? | erfc? | floor | ceil | a?(sin|cos|tan)h? | atan2"
    r" | iso_c_binding",
    re.VERBOSE | re.IGNORECASE,
)


def check_entry_name(name: str, in_fortran: bool) -> None:
    """Raise ValueError for a name under which the file would not compile or link."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or len(name) > _LONGEST:
        raise ValueError(
            f"the name of the entry point must be a letter and then up to {_LONGEST - 1} letters, digits or "
            f"underscores, not {name!r}"
        )
    taken = bool(_IN_THE_FILE.fullmatch(name) or (_IN_FORTRAN if in_fortran else _IN_C).fullmatch(name))
    with contextlib.suppress(OSError, TypeError):  # Windows does not list a process's symbols
        taken = taken or hasattr(ctypes.CDLL(None), name)
    if taken:
        language = "Fortran, in the C library" if in_fortran else "C"
        raise ValueError(
            f"{name!r} already means something in {language} or in the file; try 'ueg_{name}' for the entry point"
        )
