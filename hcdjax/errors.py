"""The failures that a user can mend. The command line shows them without a traceback."""

import difflib
import re
from collections.abc import Iterable

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_LOGIN, _QUERY = re.compile(r"(?<=://)[^/\s]*@"), re.compile(r"""((?:://|/vsi)[^\s?]*\?)[^\s'"]+""")
HIDDEN = "…"


class InputError(ValueError):
    """A fault in the files, flags or config. The message names the cause and the remedy."""

    def __str__(self) -> str:
        return printable(super().__str__(), keep="\n")


class DifferentRunError(InputError):
    """A folder holds the results of something else, which only the user may have replaced."""


class TrainingError(RuntimeError):
    """Training cannot go on, as when a loss term is not finite."""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest known one or else all of them."""
    choices = sorted(known)
    close = difflib.get_close_matches(name, choices, n=1, cutoff=0.7)
    remedy = f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(choices)}."
    return InputError(f"Unknown {kind} {name!r}. {remedy}")


def printable(text: object, keep: str = "") -> str:
    """Without secrets, and with escapes for the characters that a terminal would obey, as a name may hold them."""
    return _CONTROLS.sub(
        lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1], without_secrets(str(text))
    )


def without_secrets(text: str) -> str:
    """With `HIDDEN` for the login and the query of each address, since any part of those may be a secret."""
    return _QUERY.sub(rf"\1{HIDDEN}", _LOGIN.sub(f"{HIDDEN}@", text))
