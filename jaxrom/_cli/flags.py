"""Reword the library's messages for the command line."""

import re


def with_flags(message: str) -> str:
    """A message about the arguments of a function, reworded for the command's flags."""
    message = re.sub(r"(?<=\s)layout='(\w+)'", r"--layout \1", message)
    message = re.sub(
        r"(?<=\s)(state_size|variable|columns)=(\d*)",
        lambda m: f"--{m[1].replace('_', '-')} {m[2]}".rstrip(),
        message,
    )
    return message.replace("raise max_bytes", "raise --max-gb")
