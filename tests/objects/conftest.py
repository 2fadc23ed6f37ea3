import sys
import textwrap
import types

import pytest


@pytest.fixture
def release(request, monkeypatch):
    """Installs one release of an application's module, in place of the release before it."""
    name = "app_" + "".join(filter(str.isalnum, request.node.name))
    prelude = "import asyncdb, attrs, enum, pydantic, typing\nfrom dataclasses import dataclass, field\n"

    def install(source):
        module = types.ModuleType(name)
        monkeypatch.setitem(sys.modules, name, module)
        exec(compile(prelude + textwrap.dedent(source), f"{name}.py", "exec"), vars(module))
        return module

    return install
