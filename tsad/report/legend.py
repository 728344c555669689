"""What a page must know of the channels to show their values: units, inputs, and the names of states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from tsad.alarms.terms import with_unit
from tsad.io.states import is_state, state_code

_SWITCH_WORDS = {"on": 1.0, "true": 1.0, "yes": 1.0, "off": 0.0, "false": 0.0, "no": 0.0}


@dataclass
class Legend:
    units: Mapping[str, str] = field(default_factory=dict)
    inputs: Sequence[str] = ()
    """Those that the user named."""
    switches: Sequence[str] = ()
    """On/off channels that serve as inputs unasked."""
    has_peers: bool = False
    """Whether several channels are scored, and so explain one another."""
    words: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """For each channel, the texts of its states as a reading tallied them."""
    _levels: dict[str, dict[float, float]] = field(default_factory=dict)

    def is_input(self, name: str) -> bool:
        return name in self.inputs or name in self.switches

    def drawable(self, name: str, values: np.ndarray) -> np.ndarray:
        """The values, with the codes of states as -1, -2 and so on, which leaves 0 and 1 to off and on."""
        if not (coded := is_state(values)).any():
            return values
        levels = self._levels.setdefault(name, {})
        codes, which = np.unique(values[coded], return_inverse=True)
        drawn = values.copy()
        drawn[coded] = np.array([levels.setdefault(code, -1.0 - len(levels)) for code in codes])[which]
        return drawn

    def states(self, name: str) -> dict[float, str]:
        """The text at each level that `drawable` has given; nothing for a channel of numbers."""
        texts = self.words.get(name, {}).values()
        named = {state_code(text): text for text in texts}
        switched = {_SWITCH_WORDS[text.lower()]: text for text in texts if text.lower() in _SWITCH_WORDS}
        levels = self._levels.get(name, {}).items()
        return switched | {level: named.get(code, f"state {-level:.0f}") for code, level in levels}

    def reading(self, name: str, value: float, scale: float | None = None) -> str:
        """A value with its unit, as precisely as two digits of `scale` call for; or a state's text."""
        if is_state(np.array(value)):
            level = self.drawable(name, np.array([value]))[0]
            return f"“{self.states(name)[level]}”"
        return with_unit(name, self.units, value, scale)
