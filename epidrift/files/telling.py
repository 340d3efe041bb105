"""How readers tell the user what they understood, and what they had to assume."""

import logging

_logger = logging.getLogger("epidrift.files")


def tell(origin: str, understood: str) -> None:
    """The command line prints this. Python does so once logging is at the INFO level."""
    _logger.info("%s: %s", origin, understood)


def warn(origin: str, assumed: str) -> None:
    """This is printed everywhere, so say which key settles it."""
    _logger.warning("%s: %s", origin, assumed)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
