"""A library's next release, which lacks one of the private names that the package uses."""

import importlib.util
import pkgutil
import re
import sys
from pathlib import Path


def private_names(module):
    """Each ``module:attribute`` that one of the two modules of internals looks for."""
    return sorted(set(re.findall(r'"([\w.]+:[\w.]+)"', Path(module.__file__).read_text("utf-8"))))


def hide(monkeypatch, module, name):
    """Import ``module`` anew without ``name``, and make the whole package use that copy.

    The library itself keeps the name, as it would keep whatever replaced it.
    """
    resolve = pkgutil.resolve_name

    def without(wanted):
        if wanted.endswith(name):
            raise AttributeError(wanted)
        return resolve(wanted)

    monkeypatch.setattr(pkgutil, "resolve_name", without)
    spec = importlib.util.find_spec(module.__name__)
    spec.loader.exec_module(copy := importlib.util.module_from_spec(spec))
    old = dict(vars(module))
    for user in [user for title, user in sys.modules.items() if title.startswith("torchfractal.")]:
        for attribute, value in vars(copy).items():
            if not attribute.startswith("__") and vars(user).get(attribute, user) is old[attribute]:
                monkeypatch.setattr(user, attribute, value)
