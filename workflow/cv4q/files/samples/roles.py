"""What a column of the samples table holds, as far as its name says."""

import re
import unicodedata
from collections.abc import Collection
from enum import StrEnum

from cv4q.files.tables.cells import label_key


class Role(StrEnum):
    """The values are for messages."""

    WEIGHT = "weights"
    SIGN = "signs"
    GAMMA = "γ"
    INSTANCE = "instance numbers"
    NUMBERING = "row numbers"
    SHOT = "shot numbers"
    SHOTS = "numbers of shots"
    COUNT = "counts"
    TIME = "times"
    ERROR = "error bars"
    SETTING = "settings"
    RECORD = "records of the run"
    TEXT = "text"


_NUMBER = r"( ?(id|idx|index|no|nr|num|number))?"
_WHOSE = r"((total|overall|pec|qpd|pauli|instance|sample|circuit) )?"
_UNIT = re.compile(r"( in)? ([mnuμ]?s|secs?|min|h|utc|unix)$")
# Each must match the whole name, written as lower-case words.
_WHOLE_NAMES = {
    Role.WEIGHT: r"weights?",
    Role.SIGN: _WHOSE + r"(signs?|sgn)( total)?",
    Role.GAMMA: _WHOSE + r"(gammas?|γ|(one|1|l1) ?norm)( (total|tot|factor))?|((pec|qpd) )?norm",
    Role.INSTANCE: rf"(instances?|inst|randomi[sz]ations?){_NUMBER}",
    Role.SHOT: rf"(shot|rep|repetition){_NUMBER}",
    Role.SHOTS: r"((n|no|nr|num|number|total)( of)? ?)?shots( per \w+| used| taken)?|shots? counts?|n ?shot",
    Role.COUNT: r"counts?|multiplicity|frequency|occurrences|repeats",
    Role.NUMBERING: rf"(circuit|circ|draw|trial|twirl){_NUMBER}|(sample|row|run) (id|idx|index|no|nr|number)",
    Role.TIME: r"t|t (start|end)|(created|started|finished|submitted|completed)( at| on)?",
    Role.ERROR: r"se|sd|sigma|σ|±|\+ ?/? ?-|ci( ?\d+)?( \w+)?|lower|upper|[xy]err",
    Role.SETTING: r"((n|num|trotter) ?)?(steps?|depth|qubits|layers)|n ?trot|noise (scale|factor)",
    Role.RECORD: rf"(job|batch|session){_NUMBER}|bit ?strings?|bits|usage"
    r"|(n|num|number of) ?(samples|instances|circuits|insertions|randomi[sz]ations)",
}
# These decide as a name's first or last word, as in `Z0_err`.
_WORDS = {
    Role.ERROR: r"(std|st|standard)?(errs?|errors?|dev|deviation)|error ?bars?|stds?|sem|var|variance|unc"
    r"|uncertainty",
    Role.TIME: r"(run|wall|cpu|date)?times?|timestamps?|date|duration|elapsed|seconds",
    Role.RECORD: r"seeds?|shots|signs?|overhead",
}
# These mark the error bar of another column, and mean other things elsewhere: `sigma_z` is an observable.
_OF_ANOTHER = re.compile(
    r"(?:d|δ|delta|sigma|σ|se|sd|±) ?(.+)|(.+?) ?(?:err|std)"
    r"|(.+) (?:sigma|σ|se|sd|±|ci.*|lo|hi|low|high|lower|upper)"
)
_MAX_LENGTH = 200


def words(name: str) -> str:
    """A name as lower-case words.

    >>> words("numShots"), words("Z0_err"), words("Time (s)")
    ('num shots', 'z0 err', 'time s')
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name[:_MAX_LENGTH]))
    return " ".join(re.findall(r"[^\W_]+|±|\+/?-", spaced.casefold()))


def role(name: str, others: Collection[str] = ()) -> Role | None:
    """None for a name that may be an observable's. `others` are the `words` of the names beside it.

    >>> [role(name, {"z0"}) for name in ("n_shots", "dZ0", "sigma_z", "weight_2")]
    [<Role.SHOTS: 'numbers of shots'>, <Role.ERROR: 'error bars'>, None, None]
    """
    text = words(name)
    bare = _UNIT.sub("", text)
    for found, pattern in _WHOLE_NAMES.items():
        if re.fullmatch(pattern, bare if found is Role.TIME else text):
            return found
    for found, pattern in _WORDS.items():
        if re.search(rf"^({pattern})( |$)| ({pattern})$", bare):
            return found
    if (match := _OF_ANOTHER.fullmatch(text)) and (rest := match[match.lastindex or 0]) in others:
        return None if rest in ("x", "y", "z") and text.startswith(("sigma", "σ")) else Role.ERROR
    return None


def weight_key(name: str) -> str:
    """The key under which a column of signs stands in for the column `weight`."""
    return "weight" if role(name) in (Role.WEIGHT, Role.SIGN) else label_key(name)


def names_observables(name: str) -> bool:
    """Whether this is what the long format calls its column of observables' names."""
    return bool(
        re.fullmatch(
            r"(observables?|obs|operator|op|variable|quantity)( (name|label|id|index))?", words(name)
        )
    )


def may_name_observables(name: str) -> bool:
    """Whether it could be that, but also a column of remarks."""
    return bool(re.fullmatch(r"(pauli|term|name|label|key|metric)( (string|label))?", words(name)))


def names_results(name: str) -> bool:
    """Whether this is a usual name for the results of any observable."""
    return bool(
        re.fullmatch(r"(x|val|value|result|outcome|mean|ev|exp ?val|expectation( value)?)s?", words(name))
    )
