"""Makes the tests, and every Python that they start, use the installed wheel.

`make test` copies this file beside the installed package, and puts that folder on PYTHONPATH.
`sequencer` then comes from there, even in the checkout's folder, and the checkout's names for the
two lower packages lead to the very modules inside it.
"""

import os
import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder


class InstalledPackages:
    def find_spec(self, name, path=None, target=None):
        if name == "sequencer":
            return PathFinder.find_spec(name, [os.path.dirname(__file__)])
        if name.partition(".")[0] in ("projections", "storage_adapters"):
            return ModuleSpec(name, self)
        return None

    def create_module(self, spec):
        return None

    def exec_module(self, module):
        sys.modules[module.__name__] = import_module(f"sequencer.{module.__name__}")


sys.meta_path.insert(0, InstalledPackages())
