"""The public interface as plain data: signatures, flags and recipe keys."""

import inspect

import typer

import tsad
from tsad.cli import _application


def signatures():
    """For each public function, class and method, its parameters as [name, kind, default]."""
    found = {}
    for name in tsad.__all__:
        thing = getattr(tsad, name)
        members = {name: thing}
        if inspect.isclass(thing):
            own = [base for base in thing.__mro__ if base.__module__.startswith("tsad")]
            keys = {key for base in own for key in [*vars(base), *vars(base).get("__annotations__", {})]}
            members |= {f"{name}.{key}": getattr(thing, key, None) for key in sorted(keys) if key[0] != "_"}
        for key, member in members.items():
            has_signature = callable(member) and member is not tsad.TsadError
            parameters = inspect.signature(member).parameters.values() if has_signature else []
            found[key] = [[each.name, each.kind.name, repr(each.default)] for each in parameters]
    return found


def flags():
    commands = typer.main.get_command(_application()).commands
    return {
        name: sorted(flag for each in command.params for flag in each.opts + each.secondary_opts)
        for name, command in commands.items()
    }


def recipe_keys(recipe, members):
    tables = {name: field.default for name, field in recipe.model_fields.items()}
    keys = {name: sorted(getattr(type(table), "model_fields", ())) for name, table in tables.items()}
    return keys | {kind: sorted(member.settings_type.model_fields) for kind, member in members.items()}
