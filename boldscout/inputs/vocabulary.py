"""What experimenters tend to call things. It shapes advice, and never a result."""

import re
from functools import cache

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_REST = _set(
    "rest resting repos fix fixation fixations fixcross cross crosshair blank null baseline iti "
    "isi ibi jitter pause break wait silence end"
)
#: Words that leave a name like `inter_rest` or `final fixation` a name for rest.
_BESIDE_REST = _set(
    "inter trial trials block period event screen state condition interval start initial first "
    "final last pre post long short"
)
_NUISANCE = _set(
    "cue cues instruction instructions instruct instr ins prompt ready countdown start startup "
    "dummy response responses button buttonpress press keypress probe question rating "
    "evaluation feedback catch oddball"
)
_QUALIFIERS = _set("no with without")
_ROLES = _set(
    "train training test testing exp experimental main standard regular normal target nontarget "
    "stimulus stim trial image picture video repeat repeated filler practice"
)
_CONDITION_COLUMN = _set("cond condition")
_TIME_COLUMN = _set("rt time onset offset on off dur duration latency iti isi soa jitter tr sample")
_COUNTED = _set("trial block run sess session sub subj subject participant volume scan frame")
_INDEX = _set("id no nr num number n index idx code")
_BEHAVIOUR_COLUMN = _set(
    "response resp accuracy acc correct corr hit miss key button err error answer evaluation"
)


def words_of(name: str) -> list[str]:
    """`inter_rest2` and `InterRest` are both inter and rest."""
    return [word.lower() for word in _WORD.findall(name)]


@cache
def is_rest(name: str) -> bool:
    # A letter may be stuck to the front of fix, as in Bfix for a block of fixation.
    words = {"fix" if word[1:] == "fix" else word for word in words_of(name)}
    return bool(words & _REST) and words <= _REST | _BESIDE_REST


@cache
def is_nuisance(name: str) -> bool:
    """A cue, instruction or response: `left_hand_cue`, but not `hit_with_response`."""
    words = words_of(name)
    heads = words if len(words) <= 2 else words[-1:]
    return not _NUISANCE.isdisjoint(heads) and _QUALIFIERS.isdisjoint(words) and not is_rest(name)


def is_role(name: str) -> bool:
    """A trial's part in the experiment, which says nothing of what was shown."""
    words = set(words_of(name))
    return is_rest(name) or is_nuisance(name) or (bool(words) and words <= _ROLES)


def names_conditions(column: str) -> bool:
    return not _CONDITION_COLUMN.isdisjoint(words_of(column))


def names_behaviour(column: str) -> bool:
    return not _BEHAVIOUR_COLUMN.isdisjoint(words_of(column))


def names_identifiers(column: str) -> bool:
    return not _INDEX.isdisjoint(words_of(column))


def names_time_or_counter(column: str) -> bool:
    words = set(words_of(column))
    return bool(words & _TIME_COLUMN) or (bool(words & _COUNTED) and words <= _COUNTED | _INDEX)
