"""A Griffe extension that shows a docstring's doctests as code, where they stand."""

import re

import griffe

DOCTEST = re.compile(r"(?:^Examples?:\n)?^( *)>>> .*(?:\n\1.+)*", re.MULTILINE)


class FenceDoctests(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = DOCTEST.sub(_fenced, obj.docstring.value)


def _fenced(match):
    lines = match[0][match[0].index(match[1] + ">>>") :].splitlines()
    return "\n".join(["```pycon", *(line.removeprefix(match[1]) for line in lines), "```"])
