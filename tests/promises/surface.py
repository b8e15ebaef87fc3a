"""The public names, arguments and flags of whichever ifdg_gpu is imported."""

import inspect

import typer.main

import ifdg_gpu
from ifdg_gpu.cli import app


def _arguments(thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return {}
    listed = inspect.signature(thing).parameters.values()
    return {
        p.name: {
            "place": None if p.kind == p.KEYWORD_ONLY else place,
            "default": "required" if p.default is p.empty else repr(p.default),
        }
        for place, p in enumerate(listed)
    }


def _flags(command):
    places = [p for p in command.params if p.param_type_name == "argument"]
    return {
        flag: {
            "place": places.index(p) if p in places else None,
            "default": "required" if p.required else str(p.default),
        }
        for p in command.params
        for flag in (*p.opts, *p.secondary_opts)
    }


def surface():
    root = typer.main.get_command(app)
    names = {name: _arguments(getattr(ifdg_gpu, name)) for name in ifdg_gpu.__all__}
    commands = {f"ifdg {name}": _flags(command) for name, command in root.commands.items()}
    return names | commands | {"ifdg": _flags(root)}
