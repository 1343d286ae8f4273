"""From the bytes of a file to its text."""

# Numbers and keywords read the same in every code page, so any other one only garbles titles.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def decoded(data: bytes) -> str:
    """The text, with plain ends of lines, and without the end mark of DOS."""
    import chardet

    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    # It names no encoding for binary data, which the caller then refuses in its own words.
    text = data.decode(found["encoding"] or "latin-1", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
