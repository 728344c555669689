"""How tsad speaks to its user: one exception for mistakes, one logger for notes and warnings."""

import logging

log = logging.getLogger("tsad")


class TsadError(ValueError):
    """A mistake in the input or the options. The message is one line, and names the remedy."""
