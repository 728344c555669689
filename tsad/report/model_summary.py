"""What a model is made of, as plain values and as text."""

from typing import Any

from tsad.alarms.rules import OF_SERIES, Rule
from tsad.io.durations import describe_seconds
from tsad.io.notes import plural
from tsad.model.fitted import FittedModel
from tsad.model.learnt import learnt
from tsad.model.provenance import Step
from tsad.persistence.container import FORMAT
from tsad.persistence.model_file import model_digest
from tsad.preprocessing.channels import Role

_MOST_LISTED, _MOST_LEARNT, _MOST_FILES = 24, 40, 3
_DIGITS = 12
_NEW_LINE = "\n" + " " * 15


def model_facts(fitted: FittedModel) -> dict[str, Any]:
    ensemble, provenance = fitted.ensemble, fitted.provenance
    named = ensemble.preparation.channels.named
    return {
        "format": FORMAT,
        "channels": list(fitted.channels),
        "differenced": named(Role.DIFFERENCED),
        "context": named(Role.CONTEXT) + named(Role.IDLE),
        "members": [
            member.settings.model_dump(mode="json") | {"weight": weight}
            for member, weight in zip(ensemble.members, ensemble.weights, strict=True)
        ],
        **ensemble.combination.model_dump(),
        "threshold": fitted.threshold,
        "threshold_rule": provenance.threshold_rule,
        "look_back": fitted.look_back,
        "look_ahead": fitted.look_ahead,
        **provenance.model_dump(mode="json", include={"rows", "period", "step", "reading"}),
        "inputs": named(Role.INPUT, Role.STATE),
        "angles": named(Role.ANGLE),
        "counters": named(Role.COUNTER),
        "calendar": list(ensemble.preparation.channels.calendar),
        "learnt": {name: each._asdict() for name, each in learnt(fitted).items()},
        "zone": ensemble.preparation.channels.zone,
        "rules": {name: _rule_facts(rule, fitted) for name, rule in fitted.rules},
        **fitted.events.model_dump(),
        "kept_rows": fitted.replay.rows if fitted.replay else 0,
        "feedback": {
            "normal": fitted.suppression.normal.periods,
            "fault": fitted.suppression.faults.periods,
        },
        "digest": model_digest(fitted),
        "parent": next(iter(provenance.ancestors), None),
        "history": [step.model_dump(mode="json") for step in provenance.history],
    }


def model_text(fitted: FittedModel) -> str:
    facts = model_facts(fitted)
    levels = [f"{series} {level:.4g}".strip() for series, level in fitted.thresholds.items()]
    pace = f", one every {describe_seconds(facts['step'])}" if facts["step"] else ""
    cycle = f", with a cycle of {facts['period']}" if facts["period"] else ""
    gap, least, kept = (plural(facts[key], "row") for key in ("merge_gap", "min_duration", "kept_rows"))
    marks = [f"{plural(count, 'period')} marked {word}" for word, count in facts["feedback"].items() if count]
    rules = [_rule_line(name, rule) for name, rule in facts["rules"].items() if rule["watches"]]
    parent = f", child of {facts['parent'][:_DIGITS]}" if facts["parent"] else ""
    lines = {
        "channels": _listed(facts["channels"]),
        "inputs": _listed(facts["inputs"]),
        "switches": _listed(facts["context"]),
        **{key: _listed(facts[key]) for key in ("differenced", "angles", "counters")},
        "trained on": f"{facts['rows']:,} rows{pace}{cycle}",
        "time of day": facts["calendar"] and facts["zone"] and f"in {facts['zone']}",
        "history": _NEW_LINE.join(map(_step_line, fitted.provenance.history)),
        "for updates": facts["kept_rows"] and f"{kept} in a replay buffer",
        "feedback": ", ".join(marks),
        "digest": facts["digest"][:_DIGITS] + parent,
        "read with": _listed(
            [_flag(key, value) for key, value in facts["reading"].items() if key != "inputs"]
        ),
        "members": _NEW_LINE.join(map(_member_line, facts["members"])),
        "learnt": _learnt_lines(facts["learnt"], fitted.provenance.units),
        "combination": f"{facts['combine']}, damping {facts['damping']}",
        "threshold": f"{_listed(levels)} (for {facts['threshold_rule']})",
        "alarms when": _NEW_LINE.join(rules),
        "events": f"join across {gap}, and last at least {least}",
        "a score uses": f"{facts['look_back']:,} rows before and {facts['look_ahead']:,} after",
    }
    return "\n".join(["tsad model", *(f"  {title:<12} {text}" for title, text in lines.items() if text)])


def _rule_facts(rule: Rule, fitted: FittedModel) -> dict[str, Any]:
    watched = (rule.watched(fitted.ensemble, series) for series in fitted.thresholds if rule.enabled)
    names = list(dict.fromkeys(name for each in watched for name in each))
    return rule.model_dump(mode="json") | {"meaning": rule.wording(), "watches": names}


def _rule_line(name: str, facts: dict[str, Any]) -> str:
    line, watches = f"{name:<15} {facts['meaning']}", facts["watches"]
    return line if name in OF_SERIES or len(watches) > 3 else f"{line}: {', '.join(watches)}"


def _step_line(step: Step) -> str:
    files = f" of {', '.join(step.files[:_MOST_FILES])}" if step.files else ""
    if more := len(step.files[_MOST_FILES:]) + step.more_files:
        files += f" and {more:,} more"
    dates = f", {step.start} to {step.end}" if step.start else ""
    return f"{step.kind:<10} {plural(step.rows, 'row')}{files}{dates}"


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def _flag(key: str, value: str | list[str]) -> str:
    values = [value] if isinstance(value, str) else value
    return " ".join(f"--{key.replace('_', '-')} {each}" for each in values)


def _learnt_lines(channels: dict[str, dict[str, Any]], units: dict[str, str]) -> str:
    """Of many channels, those that are explained least."""
    names, lines = [*channels], []
    if more := max(len(names) - _MOST_LEARNT, 0):
        names = sorted(names, key=lambda name: channels[name]["explained"])[:_MOST_LEARNT]
    for name in names:
        (explained, offset), unit = channels[name].values(), units.get(name, "")
        flags = "blind to an offset" if offset is None else f"flags an offset of {offset:g} {unit}"
        lines.append(f"{name:<20} {explained:6.1%} explained; {flags}".rstrip())
    return _NEW_LINE.join([*lines, f"and {more:,} more, in describe()"] if more else lines)


def _member_line(member: dict[str, Any]) -> str:
    lengths = dict.fromkeys(member.get(key) for key in ("window", "shortest", "longest"))
    window = " to ".join(str(length) for length in lengths if length)
    about = f"view {member['view']}" if "view" in member else window and f"window {window}"
    return f"{member['name']:<20} weight {member['weight']:.2f}  {about}".rstrip()
