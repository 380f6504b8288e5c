"""How a command fails, and the two ways in which a check refuses an answer."""


class CommandError(Exception):
    """A command cannot do what was asked. The message says why, and what to do about it."""


class CheckFailed(AssertionError):
    """A wrong answer. The message is the hint."""

    verdict = "Not yet"

    def _render_traceback_(self) -> list[str]:
        # IPython shows this in place of a traceback through dalib, which would not help a student.
        return [f"{self.verdict}: {self}"]


class NotAnswered(CheckFailed):
    """An answer that is missing or is still the stub."""

    verdict = "Not answered yet"
