"""Names and text in exported C: what a C library has taken already, and how a user's words stay words."""

from __future__ import annotations

import re

from ...blocks.core import arguments

_TYPES = re.compile(
    r"(u_?)?(int|char)(_fast|_least)?(\d+|max|ptr)|(atomic|pthread|posix|cookie)_\w+|(blkcnt|blksize|caddr|clock"
    r"|clockid|cpu_set|daddr|dev|l{0,2}div|double|errno|error|femode|fenv|fexcept|float|fpos|fsblkcnt|fsfilcnt|fsid"
    r"|gid|greg|gregset|id|idtype|imaxdiv|in_addr|in_port|ino|key|locale|loff|max_align|mbstate|mcontext|mode|nlink"
    r"|nullptr|off|pid|pthread|ptrdiff|quad|register|rsize|sbintime|sig|sig_atomic|sigevent|sighandler|siginfo|sigset"
    r"|sigval|size|socklen|ssize|stack|suseconds|thrd|time|timer|tss|u_quad|ucontext|uid|useconds|wchar|wctrans"
    r"|wctype|wint)(64)?"
)
"""NAME_t is a type that the everyday headers of ISO C, POSIX, glibc or newlib define."""
_RARE_TYPES = {
    "TCSANOW": ("cc", "speed", "tcflag"),
    "REG_EXTENDED": ("regex", "regmatch", "regoff"),
    "GLOB_ERR": ("glob",),
    "POLLIN": ("nfds",),
    "RLIMIT_CPU": ("rlim",),
    "AF_INET": ("sa_family",),
}
"""The same for headers that few programs include, each under a macro that shows that it was included."""
_STARTERS = re.compile(r"atomic|cnd|mtx|sem|inet6_(opt|option|rth)|(pthread|posix)_\w+")
"""NAME_init is one of their functions."""
_HEADERS = re.compile(
    r"alloca|assert|complex|ctype|endian|errno|fcntl|features|fenv|float|inttypes|limits|locale|math|pthread|sched"
    r"|setjmp|signal|std(align|arg|atomic|bool|def|int|io|lib)|strings?|tgmath|threads|time|uchar|unistd|wchar|wctype"
)
"""NAME.h is a header that a program, or another header, is likely to need."""


def checked(name: str) -> str:
    """Return a name that can begin the names in C."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", name):
        raise ValueError(
            f"name={arguments.show(name)} cannot begin the names in C; use up to 48 ASCII letters, digits and "
            "underscores, with a letter first"
        )
    if _STARTERS.fullmatch(name):
        raise ValueError(
            f"name={name!r} would replace the C library's function {name}_init; use another, such as 'my_{name}'"
        )
    return name


def library_has_type(name: str) -> str:
    """Return the preprocessor's test of whether the C library defines NAME_t."""
    rare = (f"defined({macro})" for macro, names in _RARE_TYPES.items() if name in names)
    return next(rare, "1" if _TYPES.fullmatch(name) else "0")


def hides_library_header(name: str) -> bool:
    """Say whether NAME.h would be found in the place of a standard header."""
    return bool(_HEADERS.fullmatch(name))


def quoted(text: str) -> str:
    """Return text as a C string in ASCII, which can neither end a comment nor form a trigraph."""
    plain = set(range(32, 127)) - set(b'"\\*?')
    data = text.encode("utf-8", "backslashreplace")
    return '"' + "".join(chr(byte) if byte in plain else f"\\{byte:03o}" for byte in data) + '"'
