"""Takes from a failing case all that the failure does not need."""

import copy
import re

import tomli_w

from .rewrites import equations, summands


def shrunk(case, fails):
    """:param fails: says whether a case still fails in the same way."""
    position = 0
    while position < len(candidates := list(_simpler(case))):
        if fails(candidates[position]):
            case = candidates[position]
        else:
            position += 1
    return case


def _simpler(case):
    """Cases with one thing less, the largest things first."""
    for kind, name, _ in equations(case) if len(equations(case)) > 1 else []:
        yield _without_field(case, kind, name)
    for kind, name, terms in equations(case):
        path = ("model", kind, name)
        for key, term in terms.items():
            if isinstance(term, dict):
                yield from (_changed(case, (*path, key, entry), None) for entry in term)
            elif key in ("diffusion", "mobility"):
                plain = "0.05" if key == "diffusion" else name
                yield from [_changed(case, (*path, key), plain)] * (term != plain)
            elif key not in ("kernel", "radius", "tau"):
                yield _changed(case, (*path, key), None)
                parts = summands(term) if isinstance(term, str) else []
                yield from (_changed(case, (*path, key), part) for part in parts if len(parts) > 1)


def _changed(case, path, value):
    """None deletes the entry."""
    table = new = copy.deepcopy(case)
    for key in path[:-1]:
        table = table[key]
    if value is None:
        del table[path[-1]]
    else:
        table[path[-1]] = value
    return new


def _without_field(case, kind, name):
    """Terms that use it go too."""
    new = _changed(case, ("model", kind, name), None)
    new["initial"].pop(name, None)

    def uses(key, term):
        return key == name or re.search(rf"\b{name}\b", tomli_w.dumps({"_": term}))

    for _, _, terms in equations(new):
        for table in (terms.get("sensitivity", {}), terms.get("boundary", {}), terms):
            for key in [key for key, term in table.items() if uses(key, term)]:
                del table[key]
        if "kernel" not in terms:
            terms.setdefault("diffusion", "0.05")
    return new
