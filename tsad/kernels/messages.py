"""Wording for what a driver or a compiler raises."""


def one_line(failure: BaseException) -> str:
    return f"{type(failure).__name__}: {' '.join(str(failure).split())[:200]}"
